//! Redaction of logged text that could be a token, and limits on the length of the rest.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::request::target::Target;
use crate::request::token::Token;

/// The length of Keystone's longest id. A longer value from a client could be a token.
const MAX_ID_BYTES: usize = 64;
const MAX_FIELD_BYTES: usize = 512;
/// The replacement for a redacted value.
pub const HIDDEN: &str = "[hidden]";
/// The suffix of a value that was too long.
pub const CUT: &str = "...";

/// Returns `text`, unless it is too long to be an id.
pub fn id(text: &str) -> &str {
    if text.len() > MAX_ID_BYTES {
        HIDDEN
    } else {
        text
    }
}

/// Redacts long path segments, and the segment after `tokens`, where the v2 API put a token.
pub fn path(path: &str) -> Cow<'_, str> {
    if path.len() <= MAX_ID_BYTES && !path.contains("tokens/") && !path.contains('%') {
        return path.into();
    }
    let mut redacted = String::with_capacity(path.len());
    let mut follows_tokens = false;
    for segment in path.split('/') {
        let decoded = percent_decode_str(segment).decode_utf8_lossy();
        let is_token =
            (follows_tokens && !matches!(segment, "" | "OS-PKI")) || decoded.contains("tokens/");
        redacted.extend([if is_token { HIDDEN } else { id(segment) }, "/"]);
        follows_tokens = decoded == "tokens" || (follows_tokens && segment.is_empty());
    }
    redacted.pop();
    truncate(redacted)
}

/// Returns the user filters of `target` in query form, with their values redacted.
pub fn filters(target: &Target) -> Cow<'static, str> {
    let mut redacted = String::with_capacity(MAX_ID_BYTES);
    for (name, user_id) in target.filters() {
        redacted.extend([name, "="]);
        for (index, part) in id(user_id).split(HIDDEN).enumerate() {
            if index > 0 {
                redacted.push_str(HIDDEN);
            }
            redacted.extend(form_urlencoded::byte_serialize(part.as_bytes()));
        }
        redacted.push('&');
    }
    redacted.pop();
    truncate(redacted)
}

/// Returns `text` without its user information, query and fragment, if it is an absolute URL.
pub fn url(text: &str) -> Option<String> {
    let without_query = text.split(['?', '#']).next()?;
    let (scheme, rest) = without_query.split_once("://")?;
    let (authority, path) = rest.split_at(rest.find(['/', '\\']).unwrap_or(rest.len()));
    let host = authority.rsplit('@').next()?;
    Some(truncate(format!("{scheme}://{host}{path}")).into_owned())
}

/// Returns a message of Keystone's about `token`, without any word that holds or may be a token.
pub fn message(text: &str, token: &Token) -> String {
    let token = token.header_value();
    let token = String::from_utf8_lossy(token.as_bytes());
    let text = text.replace(&*token, HIDDEN);
    truncate(Vec::from_iter(text.split(' ').map(id)).join(" ")).into_owned()
}

/// Cuts `text` to the length limit of a field.
pub fn truncate<'a>(text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
    let text = text.into();
    if text.len() <= MAX_FIELD_BYTES {
        return text;
    }
    let end = text.floor_char_boundary(MAX_FIELD_BYTES);
    format!("{}{CUT}", &text[..end]).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_be_a_token_is_hidden_in_a_path() {
        let id = "a".repeat(64);
        let token = "a".repeat(65);
        for (sent, shown) in [
            ("/", "/"),
            ("/v3/auth/%74okens/abc", "/v3/auth/%74okens/[hidden]"),
            ("/v3/auth/tokens%2Fabc", "/v3/auth/[hidden]"),
            ("/v3/auth/tokens/", "/v3/auth/tokens/"),
            (
                "/v3/auth/tokens/OS-PKI/revoked",
                "/v3/auth/tokens/OS-PKI/revoked",
            ),
            (
                "/v2.0/tokens//abc/endpoints",
                "/v2.0/tokens//[hidden]/endpoints",
            ),
            (&format!("/v3/users/{id}"), &format!("/v3/users/{id}")),
            (
                &format!("/v3/users/{token}/groups"),
                "/v3/users/[hidden]/groups",
            ),
        ] {
            assert_eq!(path(sent), shown);
        }
    }

    #[test]
    fn a_url_keeps_its_true_host_and_no_secret() {
        for (sent, shown) in [
            (
                "https://u:p@ss@h:1/v2/%(tenant_id)s?key=k#f",
                Some("https://h:1/v2/%(tenant_id)s"),
            ),
            ("https://evil/@good", Some("https://evil/@good")),
            ("https://evil#@good", Some("https://evil")),
            ("a password", None),
        ] {
            assert_eq!(url(sent).as_deref(), shown);
        }
    }

    #[test]
    fn a_long_path_is_cut_between_characters() {
        assert_eq!(path(&"/é".repeat(400)), format!("{}/...", "/é".repeat(170)));
    }
}
