//! Tells which headers concern one connection only.

use http::header::{self, CONNECTION, GetAll};
use http::{HeaderMap, HeaderName, HeaderValue};

/// The members of a comma-separated list that may be spread over several fields.
pub fn members(fields: GetAll<'_, HeaderValue>) -> impl Iterator<Item = &[u8]> {
    fields
        .into_iter()
        .flat_map(|field| field.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

pub fn asks_to_close(headers: &HeaderMap) -> bool {
    members(headers.get_all(CONNECTION)).any(|option| option.eq_ignore_ascii_case(b"close"))
}

/// Whether a request's header stops at the gateway. `Upgrade` does: it would open a tunnel.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Whether a header is none of HTTP's two for framing, but a server could take it for one. uWSGI
/// lets `Content_Length` override the real length.
pub fn imitates_framing(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content_length" | "transfer_encoding")
}

/// The headers that `Connection` makes hop-by-hop. It cannot take away a message's framing, or
/// what a proxy in front has said.
pub fn named_by_connection(headers: &HeaderMap) -> Vec<HeaderName> {
    let is_protected = |name: &HeaderName| {
        matches!(
            *name,
            header::CONTENT_LENGTH
                | header::TRANSFER_ENCODING
                | header::HOST
                | header::VARY
                | header::FORWARDED
        ) || name.as_str().starts_with("x-forwarded-")
    };
    members(headers.get_all(CONNECTION))
        .filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .filter(|name| !is_protected(name) && headers.contains_key(name))
        .collect()
}
