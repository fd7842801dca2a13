//! Hop-by-hop headers, which apply to one connection and are not forwarded.

use http::header::{self, CONNECTION, GetAll};
use http::{HeaderMap, HeaderName, HeaderValue};

/// Iterates over a comma-separated list, which may be spread over several header fields.
pub fn members(fields: GetAll<'_, HeaderValue>) -> impl Iterator<Item = &[u8]> {
    fields
        .into_iter()
        .flat_map(|field| field.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Returns whether any `Connection` field has the `close` option.
pub fn has_connection_close(headers: &HeaderMap) -> bool {
    members(headers.get_all(CONNECTION)).any(|option| option.eq_ignore_ascii_case(b"close"))
}

/// Returns whether a request header is hop-by-hop. `Upgrade` is included, because it would open a
/// tunnel.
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

/// Returns whether a server could mistake `name` for a framing header. uWSGI lets `Content_Length`
/// override the real length.
pub fn is_framing_alias(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content_length" | "transfer_encoding")
}

/// Returns the headers that `Connection` declares to be hop-by-hop. Framing and forwarding headers
/// are excluded, so that a client cannot have them removed.
pub fn connection_options(headers: &HeaderMap) -> Vec<HeaderName> {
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
