//! Works out where a request comes from, and which forwarding headers to believe.

use std::net::{IpAddr, SocketAddr};

use http::header::FORWARDED;
use http::uri::Authority;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use super::hop::members;
use super::is_spelling_of;

static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
/// The headers that give the scheme, each with its value for TLS. gunicorn refuses a request in
/// which they differ.
const SCHEME_HEADERS: [(&str, &str); 3] = [
    ("x-forwarded-proto", "https"),
    ("x-forwarded-protocol", "ssl"),
    ("x-forwarded-ssl", "on"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The nearest hop that is not a trusted proxy.
    pub client: IpAddr,
    /// The scheme that the peer used.
    pub scheme: &'static str,
    pub is_trusted: bool,
}

impl Origin {
    pub fn new(peer: IpAddr, is_tls: bool, headers: &HeaderMap, proxies: &[IpNet]) -> Self {
        let is_proxy = |address: IpAddr| proxies.iter().any(|net| net.contains(&address));
        let peer = peer.to_canonical();
        let is_trusted = is_proxy(peer);
        let mut client = peer;
        if is_trusted {
            let mut hops: Vec<_> = members(headers.get_all(&FORWARDED_FOR)).collect();
            if hops.is_empty() {
                let elements = members(headers.get_all(FORWARDED));
                hops.extend(elements.map(|element| parameter(element, "for").unwrap_or_default()));
            }
            for hop in hops.into_iter().rev().map_while(parse_hop) {
                client = hop;
                if !is_proxy(hop) {
                    break;
                }
            }
        }
        Self {
            client,
            scheme: if is_tls { "https" } else { "http" },
            is_trusted,
        }
    }

    /// Whether header `name` claims something about the request's way that Keystone would
    /// believe and the gateway does not.
    pub fn disbelieves(&self, name: &HeaderName) -> bool {
        const FAMILY: &str = "x-forwarded-";
        let name = name.as_str();
        if name
            .get(..FAMILY.len())
            .is_some_and(|start| is_spelling_of(start.as_bytes(), FAMILY))
        {
            // A proxy sets the dashed spelling. Any other passed through it from a client.
            !self.is_trusted || name.contains('_')
        } else {
            !self.is_trusted && matches!(name, "forwarded" | "script_name")
        }
    }

    pub fn has_scheme_from_proxy(&self, headers: &HeaderMap) -> bool {
        self.is_trusted && (SCHEME_HEADERS.iter()).any(|(name, _)| headers.contains_key(*name))
    }

    /// The URL that Keystone would give as its own, in characters that are safe between quotes.
    pub fn public_url(&self, headers: &HeaderMap, host: &str) -> String {
        let none = HeaderMap::new();
        let headers = if self.is_trusted { headers } else { &none };
        let text = |name| headers.get(name)?.to_str().ok();
        // oslo reads its first element, and then not `X-Forwarded-Host`.
        let forwarded = members(headers.get_all(FORWARDED)).next();
        let stated = |key| str::from_utf8(parameter(forwarded?, key)?).ok();
        let is_tls = stated("proto")
            .map(|proto| proto.eq_ignore_ascii_case("https"))
            .or_else(|| {
                SCHEME_HEADERS.iter().find_map(|(name, tls)| {
                    Some(
                        members(headers.get_all(*name))
                            .last()?
                            .eq_ignore_ascii_case(tls.as_bytes()),
                    )
                })
            });
        let is_tls = is_tls.unwrap_or(self.scheme == "https");
        let (scheme, usual_port) = if is_tls {
            ("https", ":443")
        } else {
            ("http", ":80")
        };

        let stated_host = forwarded.map_or_else(|| text(&FORWARDED_HOST), |_| stated("host"));
        let mut hosts = [stated_host, Some(host)].into_iter().flatten();
        let host = hosts.find(|host| host.parse::<Authority>().is_ok() && is_plain(host));
        let prefix = text(&FORWARDED_PREFIX).filter(|p| p.starts_with('/') && is_plain(p));
        format!(
            "{scheme}://{}{}",
            host.unwrap_or("localhost").trim_end_matches(usual_port),
            prefix.unwrap_or_default().trim_end_matches('/'),
        )
    }
}

/// The value of `key` in one element of `Forwarded`, without its quotes.
fn parameter<'a>(element: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let pairs = str::from_utf8(element).ok()?.split(';');
    let mut pairs = pairs.filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(key))?;
    Some(value.trim().trim_matches('"').as_bytes())
}

/// The same as `to_string`, which is slow for an IPv4 address.
pub fn address_text(address: IpAddr) -> String {
    let IpAddr::V4(address) = address else {
        return address.to_string();
    };
    let mut text = String::with_capacity(16);
    for octet in address.octets() {
        text.push_str(itoa::Buffer::new().format(octet));
        text.push('.');
    }
    text.pop();
    text
}

fn is_plain(text: &str) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-._~:[]/".contains(&byte))
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let address = hop
        .trim_matches(['[', ']'])
        .parse()
        .or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()));
    address.ok().map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests;
