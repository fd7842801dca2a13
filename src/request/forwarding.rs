//! Client address detection, and the decision which forwarding headers to trust.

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
/// The headers that state the original scheme. gunicorn rejects a request in which they disagree.
const SCHEME_HEADERS: [SchemeHeader; 3] = [
    SchemeHeader {
        name: "x-forwarded-proto",
        value_for_tls: "https",
    },
    SchemeHeader {
        name: "x-forwarded-protocol",
        value_for_tls: "ssl",
    },
    SchemeHeader {
        name: "x-forwarded-ssl",
        value_for_tls: "on",
    },
];

struct SchemeHeader {
    name: &'static str,
    value_for_tls: &'static str,
}

/// The URL scheme of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
}

impl Scheme {
    /// Returns the scheme as it is written in a URL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    fn default_port(self) -> &'static str {
        match self {
            Self::Http => ":80",
            Self::Https => ":443",
        }
    }
}

/// The client's address and scheme, after trusted proxies are taken into account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientInfo {
    /// The address of the nearest hop that is not a trusted proxy.
    pub client: IpAddr,
    /// The scheme that the peer used.
    pub scheme: Scheme,
    /// Whether the client is on the gateway's own host, and so is every proxy in between.
    pub is_local: bool,
    peer_is_trusted: bool,
}

impl ClientInfo {
    /// Finds the client by walking the forwarding headers back through the trusted `proxies`.
    pub fn new(peer: IpAddr, scheme: Scheme, headers: &HeaderMap, proxies: &[IpNet]) -> Self {
        let is_proxy = |address: IpAddr| proxies.iter().any(|net| net.contains(&address));
        let peer = peer.to_canonical();
        let peer_is_trusted = is_proxy(peer);
        let mut client = peer;
        if peer_is_trusted {
            for hop in forwarded_hops(headers)
                .into_iter()
                .rev()
                .map_while(parse_hop)
            {
                client = hop;
                if !is_proxy(hop) {
                    break;
                }
            }
        }
        Self {
            client,
            scheme,
            is_local: peer.is_loopback() && names_only_loopback(headers),
            peer_is_trusted,
        }
    }

    /// Returns whether `name` is a forwarding header that did not come from a trusted proxy.
    /// Keystone would believe it, so it must be removed.
    pub fn is_untrusted_header(&self, name: &HeaderName) -> bool {
        const PREFIX: &str = "x-forwarded-";
        let name = name.as_str();
        let start = name.get(..PREFIX.len()).unwrap_or_default();
        if is_spelling_of(start.as_bytes(), PREFIX) {
            // A proxy sets the dashed spelling. Any other passed through it from a client.
            !self.peer_is_trusted || name.contains('_')
        } else {
            !self.peer_is_trusted && matches!(name, "forwarded" | "script_name")
        }
    }

    /// Returns whether a trusted proxy has stated the original scheme.
    pub fn has_trusted_scheme_header(&self, headers: &HeaderMap) -> bool {
        let is_sent = |header: &SchemeHeader| headers.contains_key(header.name);
        self.peer_is_trusted && SCHEME_HEADERS.iter().any(is_sent)
    }

    /// Returns the base URL that Keystone would use in its links. It is safe to put between quotes.
    pub fn public_url(&self, headers: &HeaderMap, host: &str) -> String {
        let none = HeaderMap::new();
        let trusted = if self.peer_is_trusted { headers } else { &none };

        let scheme = forwarded_scheme(trusted).unwrap_or(self.scheme);
        let is_usable = |host: &&str| host.parse::<Authority>().is_ok() && is_safe_to_quote(host);
        let mut hosts = forwarded_host(trusted).into_iter().chain([host]);
        let host = hosts.find(is_usable).unwrap_or("localhost");
        format!(
            "{}://{}{}",
            scheme.name(),
            host.trim_end_matches(scheme.default_port()),
            forwarded_prefix(trusted).unwrap_or_default(),
        )
    }
}

/// Returns the addresses that the request has passed through, starting with the client's.
fn forwarded_hops(headers: &HeaderMap) -> Vec<&[u8]> {
    let hops: Vec<_> = members(headers.get_all(&FORWARDED_FOR)).collect();
    if !hops.is_empty() {
        return hops;
    }
    hops_in_forwarded(headers).collect()
}

fn hops_in_forwarded(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let hop_in = |element| parameter(element, "for").unwrap_or_default();
    members(headers.get_all(FORWARDED)).map(hop_in)
}

/// Returns whether every hop in the forwarding headers is on loopback. An untrusted proxy's headers
/// count too, because they can only take a privilege away.
fn names_only_loopback(headers: &HeaderMap) -> bool {
    members(headers.get_all(&FORWARDED_FOR))
        .chain(hops_in_forwarded(headers))
        .all(|hop| parse_hop(hop).is_some_and(|address| address.is_loopback()))
}

fn forwarded_scheme(headers: &HeaderMap) -> Option<Scheme> {
    let scheme = |value: &[u8], value_for_tls: &str| {
        if value.eq_ignore_ascii_case(value_for_tls.as_bytes()) {
            Scheme::Https
        } else {
            Scheme::Http
        }
    };
    if let Some(element) = members(headers.get_all(FORWARDED)).next()
        && let Some(proto) = parameter(element, "proto")
    {
        return Some(scheme(proto, "https"));
    }
    for header in SCHEME_HEADERS {
        if let Some(value) = members(headers.get_all(header.name)).last() {
            return Some(scheme(value, header.value_for_tls));
        }
    }
    None
}

/// oslo reads the first element of `Forwarded`, and `X-Forwarded-Host` only if there is none.
fn forwarded_host(headers: &HeaderMap) -> Option<&str> {
    match members(headers.get_all(FORWARDED)).next() {
        Some(element) => str::from_utf8(parameter(element, "host")?).ok(),
        None => headers.get(&FORWARDED_HOST)?.to_str().ok(),
    }
}

fn forwarded_prefix(headers: &HeaderMap) -> Option<&str> {
    let prefix = headers.get(&FORWARDED_PREFIX)?.to_str().ok()?;
    if !prefix.starts_with('/') || !is_safe_to_quote(prefix) {
        return None;
    }
    Some(prefix.trim_end_matches('/'))
}

/// Returns the unquoted value of `key` in one element of a `Forwarded` header.
fn parameter<'a>(element: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let pairs = str::from_utf8(element).ok()?.split(';');
    let mut pairs = pairs.filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(key))?;
    Some(value.trim().trim_matches('"').as_bytes())
}

fn is_safe_to_quote(text: &str) -> bool {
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
