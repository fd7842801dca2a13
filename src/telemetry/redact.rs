//! Redaction of a client's text in the log. Every such field passes through [`hide_secrets`].

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::request::target::Target;
use crate::request::token::Token;
use crate::util::sha256;

/// The length of Keystone's longest id. A longer value from a client could be a token.
const MAX_ID_BYTES: usize = 64;
const MAX_FIELD_BYTES: usize = 512;
/// The replacement for a redacted value.
pub const HIDDEN: &str = "[hidden]";
/// The suffix of a value that was too long.
pub const CUT: &str = "...";

/// Hides whatever in `text` may be a secret, and cuts it to the length limit of a field.
///
/// | Text | Result |
/// |---|---|
/// | A parameter, as in `users;password=S` | Everything after the `=` is hidden. |
/// | A password, as in `admin:S@host` | Everything after the `:` is hidden. |
/// | A word or a segment that is too long for an id or a host's name | It is hidden. |
/// | The segment after `tokens/`, where the v2 API put a token | It is hidden. |
pub fn hide_secrets(text: &str) -> Cow<'_, str> {
    let secret = [start_of_parameter(text), start_of_password(text)];
    match secret.into_iter().flatten().min() {
        Some(start) => truncate(hide_tokens(&text[..start]).into_owned() + HIDDEN),
        None => truncate(hide_tokens(text)),
    }
}

fn start_of_parameter(text: &str) -> Option<usize> {
    let separator = text
        .bytes()
        .position(|byte| matches!(byte, b';' | b'#' | b'?' | b'&'))?;
    let mut equals_signs = text[separator..]
        .match_indices('=')
        .map(|(at, _)| separator + at);
    let follows_name = |&at: &usize| text[..at].ends_with(char::is_alphanumeric);
    equals_signs.find(follows_name).map(|at| at + 1)
}

fn start_of_password(text: &str) -> Option<usize> {
    let before_host = &text[..text.rfind('@')?];
    let mut colons = before_host.match_indices(':').map(|(at, _)| at + 1);
    colons.find(|&after| !text[after..].starts_with("//"))
}

fn hide_tokens(text: &str) -> Cow<'_, str> {
    if text.len() <= MAX_ID_BYTES && !text.contains("tokens/") && !text.contains('%') {
        return text.into();
    }
    let mut hidden = String::with_capacity(text.len());
    let mut follows_tokens = false;
    for piece in text.split_inclusive(['/', ' ']) {
        let word = piece.trim_end_matches(['/', ' ']);
        let decoded = percent_decode_str(word).decode_utf8_lossy();
        // A host's name can be longer than an id, but none of its labels is.
        let is_token = word.split('.').any(|label| label.len() > MAX_ID_BYTES)
            || (follows_tokens && !matches!(word, "" | "OS-PKI"))
            || decoded.contains("tokens/");
        hidden.extend([if is_token { HIDDEN } else { word }, &piece[word.len()..]]);
        follows_tokens =
            piece.ends_with('/') && (decoded == "tokens" || (follows_tokens && word.is_empty()));
    }
    hidden.into()
}

/// Redacts a text that stands in the place of an id.
pub fn id(text: &str) -> Cow<'_, str> {
    if text.len() > MAX_ID_BYTES {
        return HIDDEN.into();
    }
    hide_secrets(text)
}

/// Returns an EC2 access key. One that would be hidden is replaced with the id of its credential.
pub fn access_key(key: String) -> String {
    if id(&key) == key { key } else { sha256(&key) }
}

/// Redacts a request's path. A fragment is hidden whole, as the query is left out whole.
pub fn path(path: &str) -> Cow<'_, str> {
    match path.split_once('#') {
        Some((before, fragment)) if !fragment.is_empty() => {
            hide_secrets(&format!("{before}#{HIDDEN}"))
                .into_owned()
                .into()
        }
        _ => hide_secrets(path),
    }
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
    let (scheme, rest) = text.split_once("://")?;
    let authority_end = rest.find(['/', '\\', '?', '#']).unwrap_or(rest.len());
    let host_start = rest[..authority_end].rfind('@').map_or(0, |at| at + 1);
    // A password can hold a `?`, so it is hidden before the query is cut off.
    let url = format!("{scheme}://{}", &rest[host_start..]);
    hide_secrets(&url).split(['?', '#']).next().map(Into::into)
}

/// Returns a message of Keystone's about `token`, without any word that holds or may be a token.
pub fn message(text: &str, token: &Token) -> String {
    let token = token.header_value();
    let token = String::from_utf8_lossy(token.as_bytes());
    hide_secrets(&text.replace(&*token, HIDDEN)).into_owned()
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
            ("/v3/users#access_token=S", "/v3/users#[hidden]"),
            ("/v3/users;password=S/x", "/v3/users;password=[hidden]"),
            ("admin:S@h:1", "admin:[hidden]"),
            ("/v3/users/alice@example.org", "/v3/users/alice@example.org"),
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
            ("https://u:S/x@h", Some("https://u:[hidden]")),
            ("https://u:S?x@h", Some("https://u:[hidden]")),
            (
                &format!(
                    "https://{}org/v1/{}",
                    "long-name.".repeat(7),
                    "a".repeat(65)
                ),
                Some(&*format!(
                    "https://{}org/v1/[hidden]",
                    "long-name.".repeat(7)
                )),
            ),
            ("a password", None),
        ] {
            assert_eq!(url(sent).as_deref(), shown);
        }
    }

    #[test]
    fn a_token_is_hidden_in_any_part_of_a_target_or_a_url() {
        const PARTS: [&str; 14] = [
            "/", "v3", "users", "tokens", "?", "#", ";", "&", "a=", ":", "@", ".", "%2F", " ",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let token = String::from_iter((0..rng.usize(100..300)).map(|_| rng.alphanumeric()));
            let mut parts = Vec::from_iter((0..rng.usize(..9)).filter_map(|_| rng.choice(PARTS)));
            parts.insert(rng.usize(..=parts.len()), &token);
            let text = parts.concat();
            let in_url = url(&format!("https://{text}")).unwrap();
            for logged in [path(&text), id(&text), in_url.into()] {
                assert!(!logged.contains(&token[40..60]), "{text} gives {logged}");
            }
        }
    }

    #[test]
    fn a_long_path_is_cut_between_characters() {
        assert_eq!(path(&"/é".repeat(400)), format!("{}/...", "/é".repeat(170)));
    }
}
