//! Works out where a request comes from, and which forwarding headers to believe.

use std::net::{IpAddr, SocketAddr};

use http::uri::Authority;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use super::is_spelling_of;

pub static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The other end of the connection.
    pub peer: IpAddr,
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
            let hops = (headers.get_all(&FORWARDED_FOR).iter().rev())
                .flat_map(|value| value.as_bytes().rsplit(|&byte| byte == b','));
            for hop in hops.map_while(parse_hop) {
                client = hop;
                if !is_proxy(hop) {
                    break;
                }
            }
        }
        Self {
            peer,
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

    /// The URL that the client knows the gateway by, in characters that are safe between quotes.
    pub fn public_url(&self, headers: &HeaderMap, host: &str) -> String {
        let believed = |name| headers.get(name).filter(|_| self.is_trusted)?.to_str().ok();
        let scheme = believed(&FORWARDED_PROTO).filter(|proto| matches!(*proto, "http" | "https"));
        let host = ([believed(&FORWARDED_HOST), Some(host)]
            .into_iter()
            .flatten())
        .find(|host| host.parse::<Authority>().is_ok() && is_plain(host));
        let prefix = believed(&FORWARDED_PREFIX).filter(|p| p.starts_with('/') && is_plain(p));
        format!(
            "{}://{}{}",
            scheme.unwrap_or(self.scheme),
            host.unwrap_or("localhost"),
            prefix.unwrap_or_default().trim_end_matches('/'),
        )
    }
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
        .parse()
        .or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()));
    address.ok().map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests;
