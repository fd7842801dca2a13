//! The `Vary` header, which must name the headers that can hold a token.

use http::header::VARY;
use http::{HeaderMap, HeaderValue};

use crate::request::hop::members;
use crate::request::token::{STORAGE_TOKEN, is_token_header_alias};

const TOKEN: &str = "X-Auth-Token";
pub static TOKEN_ONLY: HeaderValue = HeaderValue::from_static(TOKEN);
static EVERYTHING: HeaderValue = HeaderValue::from_static("*");

/// Returns the value that replaces the `Vary` fields in `reply`, or `None` if they need no change.
///
/// The result is always one field, because nginx's cache before 1.23 reads only the last of several.
/// It names `X-Auth-Token`, and any other header of `request` from which Keystone may take a token.
pub fn with_tokens(reply: &HeaderMap, request: &HeaderMap) -> Option<HeaderValue> {
    let aliases = request.keys().filter(|name| is_token_header_alias(name));
    let aliases = aliases.map(|name| {
        if name == STORAGE_TOKEN {
            "X-Storage-Token"
        } else {
            name.as_str()
        }
    });
    let tokens = Vec::from_iter([TOKEN].into_iter().chain(aliases).map(str::as_bytes));
    let names = || members(reply.get_all(VARY));
    let is_listed_once = |token: &&[u8]| {
        names()
            .filter(|name| name.eq_ignore_ascii_case(token))
            .count()
            == 1
    };

    let is_one_field = reply.get_all(VARY).iter().count() == 1;
    if names().any(|name| name == b"*") {
        return (!is_one_field).then(|| EVERYTHING.clone());
    }
    if is_one_field && tokens.iter().all(is_listed_once) {
        return None;
    }
    let is_token = |name: &[u8]| tokens.iter().any(|token| name.eq_ignore_ascii_case(token));
    let mut all = Vec::from_iter(names().filter(|name| !is_token(name)));
    all.extend(&tokens);
    // Keystone sent bytes that no header may hold. `*` is safe whatever it meant.
    Some(HeaderValue::from_bytes(&all.join(&b", "[..])).unwrap_or(EVERYTHING.clone()))
}

#[cfg(test)]
mod tests;
