//! The `[keystone.headers]` section.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::header::{CONTENT_LENGTH, EXPECT};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::request::hop::{is_framing_alias, is_hop_by_hop};
use crate::request::token::is_any_token_header;
use crate::util::values;

/// The headers that the gateway adds to its own requests. Their values may be secrets, so they are
/// marked as sensitive, which hides them from `Debug`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnHeaders(Arc<HeaderMap>);

#[derive(Deserialize)]
struct Value(#[serde(deserialize_with = "value")] HeaderValue);

impl OwnHeaders {
    pub fn iter(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.0.iter()
    }
}

impl<'de> Deserialize<'de> for OwnHeaders {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let expected = "expected a table of headers whose values are quoted strings on one line";
        let written: BTreeMap<String, Value> = values::read(input, expected, Some)?;
        let mut headers = HeaderMap::new();
        for (name, Value(value)) in written {
            // It is not quoted, because it may be a whole line with its value.
            let name = HeaderName::try_from(name)
                .or(Err(Error::custom("a header's name is not valid")))?;
            if let Some(kind) = forbidden_kind(&name) {
                return Err(Error::custom(format!(
                    "{name} is a {kind} header, which only the gateway may set"
                )));
            }
            if headers.insert(&name, value).is_some() {
                return Err(Error::custom(format!("{name} is set twice")));
            }
        }
        Ok(Self(headers.into()))
    }
}

fn value<'de, D: Deserializer<'de>>(input: D) -> Result<HeaderValue, D::Error> {
    let text = values::optional_name(input)?.unwrap_or_default();
    let mut value = HeaderValue::try_from(text.trim()).map_err(Error::custom)?;
    value.set_sensitive(true);
    Ok(value)
}

fn forbidden_kind(name: &HeaderName) -> Option<&'static str> {
    if is_any_token_header(name) {
        Some("token")
    } else if [CONTENT_LENGTH, EXPECT].contains(name) || is_framing_alias(name) {
        Some("framing")
    } else if is_hop_by_hop(name) {
        Some("hop-by-hop")
    } else {
        None
    }
}
