//! The `Vary` header, which must list `X-Auth-Token` exactly once.

use http::header::VARY;
use http::{HeaderMap, HeaderValue};

use crate::request::hop::members;

const TOKEN: &str = "X-Auth-Token";
pub static TOKEN_ONLY: HeaderValue = HeaderValue::from_static(TOKEN);

/// Returns the value that replaces the `Vary` fields in `headers`, or `None` if they need no
/// change.
pub fn with_token(headers: &HeaderMap) -> Option<HeaderValue> {
    let is_token = |name: &&[u8]| name.eq_ignore_ascii_case(TOKEN.as_bytes());
    let names = || members(headers.get_all(VARY));
    if !headers.contains_key(VARY) {
        return Some(TOKEN_ONLY.clone());
    }
    if names().filter(is_token).count() == 1 || names().any(|name| name == b"*") {
        return None;
    }
    let mut value = Vec::new();
    for name in names().filter(|name| !is_token(name)) {
        value.extend_from_slice(name);
        value.extend_from_slice(b", ");
    }

    value.extend_from_slice(TOKEN.as_bytes());
    // Keystone sent bytes that no header may hold. `*` is safe whatever it meant.
    Some(HeaderValue::from_bytes(&value).unwrap_or(HeaderValue::from_static("*")))
}

#[cfg(test)]
mod tests;
