//! Extraction of Keystone tokens from headers, into a type that cannot be printed.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::is_spelling_of;
use crate::request::Rejection;

pub static AUTH_TOKEN: HeaderName = HeaderName::from_static("x-auth-token");
pub static SUBJECT_TOKEN: HeaderName = HeaderName::from_static("x-subject-token");
pub static STORAGE_TOKEN: HeaderName = HeaderName::from_static("x-storage-token");

/// A Keystone token of any format. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(HeaderValue);

/// A token's cache key: the first half of its SHA-256 digest. Finding a collision with one of a
/// million cached tokens would take about 2^108 attempts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TokenKey([u8; KEY_BYTES]);
const KEY_BYTES: usize = 16;

impl Token {
    /// Wraps a header value, and marks it as sensitive.
    pub fn new(mut value: HeaderValue) -> Self {
        value.set_sensitive(true);
        Self(value)
    }

    /// Returns the token that authenticates a request. The headers are tried in Keystone's order.
    pub fn from_request(headers: &HeaderMap) -> Result<Self, Rejection> {
        if headers.contains_key(&AUTH_TOKEN) {
            Self::in_header(headers, &AUTH_TOKEN)
        } else {
            Self::in_header(headers, &STORAGE_TOKEN)
        }
    }

    /// Returns the first token in any header that some server reads one from. It is the one that
    /// [`Token::from_request`] returns, if that succeeds.
    pub fn first_in(headers: &HeaderMap) -> Option<Self> {
        let other_spellings = headers.keys().filter(|name| is_token_header_alias(name));
        let names = [&AUTH_TOKEN, &STORAGE_TOKEN].into_iter();
        let mut values = names
            .chain(other_spellings)
            .flat_map(|name| headers.get_all(name));
        values
            .find(|value| !value.is_empty())
            .cloned()
            .map(Self::new)
    }

    /// Returns the token in `X-Subject-Token`, which a login issued or a request validates or
    /// revokes.
    pub fn from_subject_header(headers: &HeaderMap) -> Option<Self> {
        Self::in_header(headers, &SUBJECT_TOKEN).ok()
    }

    fn in_header(headers: &HeaderMap, name: &HeaderName) -> Result<Self, Rejection> {
        let mut values = headers.get_all(name).into_iter();
        match (values.next(), values.next()) {
            (Some(_), Some(_)) => Err(Rejection::TokenRepeated),
            (Some(value), None) if !value.is_empty() => Ok(Self::new(value.clone())),
            _ => Err(Rejection::TokenMissing),
        }
    }

    /// Returns the token's cache key.
    pub fn key(&self) -> TokenKey {
        let mut key = [0; KEY_BYTES];
        key.copy_from_slice(&digest(&SHA256, self.0.as_bytes()).as_ref()[..KEY_BYTES]);
        TokenKey(key)
    }

    /// Exposes the token, for sending it to Keystone.
    pub fn header_value(&self) -> &HeaderValue {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// Returns whether Keystone could read a token from `name`, although it is not `X-Auth-Token`.
pub fn is_token_header_alias(name: &HeaderName) -> bool {
    is_spelling_of(name.as_ref(), STORAGE_TOKEN.as_str())
        || (is_spelling_of(name.as_ref(), AUTH_TOKEN.as_str()) && name != AUTH_TOKEN)
}

/// Returns whether Keystone could read any kind of token from `name`.
pub fn is_any_token_header(name: &HeaderName) -> bool {
    let names = [
        AUTH_TOKEN.as_str(),
        STORAGE_TOKEN.as_str(),
        SUBJECT_TOKEN.as_str(),
        "x-service-token",
    ];
    names
        .iter()
        .any(|known| is_spelling_of(name.as_ref(), known))
}

#[cfg(test)]
impl Token {
    pub fn from_static(text: &'static str) -> Self {
        Self(HeaderValue::from_static(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_token_is_found_in_keystones_order() {
        let auth = "x-auth-token";
        let storage = "x-storage-token";
        for (fields, expected) in [
            (&[][..], Err(Rejection::TokenMissing)),
            (&[(auth, "a")], Ok("a")),
            (&[(storage, "s")], Ok("s")),
            (&[(storage, "s"), (auth, "a")], Ok("a")),
            (&[(auth, ""), (storage, "s")], Err(Rejection::TokenMissing)),
            (&[("x_auth_token", "a")], Err(Rejection::TokenMissing)),
            (&[(auth, "a"), (auth, "a")], Err(Rejection::TokenRepeated)),
            (&[(auth, ""), (auth, "a")], Err(Rejection::TokenRepeated)),
            (
                &[(storage, "s"), (storage, "t")],
                Err(Rejection::TokenRepeated),
            ),
        ] {
            let headers = fields
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect();
            assert_eq!(
                Token::from_request(&headers),
                expected.map(Token::from_static),
                "{fields:?}"
            );
        }
    }

    #[test]
    fn of_several_tokens_the_first_in_keystones_order_is_taken() {
        for (fields, expected) in [
            ("", None),
            ("x-subject-token=s x-auth-token=", None),
            ("x-storage-token=s x-auth-token=a x-auth-token=b", Some("a")),
            ("x_auth_token=u x-auth-token= x-storage-token=s", Some("s")),
            ("x_storage_token=u", Some("u")),
        ] {
            let pairs = fields.split(' ').filter_map(|field| field.split_once('='));
            let headers = pairs
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect();
            let expected = expected.map(Token::from_static);
            assert_eq!(Token::first_in(&headers), expected, "{fields}");
        }
    }

    #[test]
    fn every_other_spelling_of_a_token_header_is_known() {
        let is_other = |name| is_token_header_alias(&HeaderName::from_static(name));
        for name in [
            "x_auth_token",
            "x-auth_token",
            "x-storage-token",
            "x_storage-token",
        ] {
            assert!(is_other(name), "{name}");
        }
        for name in ["x-auth-token", "x-subject-token", "x-auth-tokens"] {
            assert!(!is_other(name), "{name}");
        }
    }

    #[test]
    fn debug_output_hides_the_token() {
        let headers = HeaderMap::from_iter([(AUTH_TOKEN.clone(), "secret".parse().unwrap())]);
        let token = Token::from_request(&headers).unwrap();
        assert!(!format!("{token:?} {:?}", token.header_value()).contains("secret"));
    }
}
