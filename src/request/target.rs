//! The canonical spelling of a guarded request's target, which every server reads alike.

use std::sync::Arc;

use form_urlencoded::Serializer;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::path::Path;

pub const TRUSTOR: &str = "trustor_user_id";
pub const TRUSTEE: &str = "trustee_user_id";
pub const USER_ID: &str = "user_id";

const ESCAPED_IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The names of the query parameters that name a user.
pub type Filters = &'static [&'static str];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    canonical: Arc<str>,
    path_len: usize,
    filters: Filters,
}

/// Whether encoding `text` again would leave it as it is.
fn is_plain(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_'))
}

fn path_text<'a>(prefix: &str, segments: impl Iterator<Item = &'a [u8]>) -> String {
    let mut text = String::with_capacity(128);
    text.push_str(prefix);
    for segment in segments {
        text.push('/');
        text.extend(percent_encode(segment, ESCAPED_IN_SEGMENT));
    }
    text
}

/// Appends `query`, encoded again from its pairs.
fn push_query(text: &mut String, query: &[u8], filters: Filters) {
    let is_filter = |name: &str| filters.contains(&name);
    let mut pairs: Vec<_> = form_urlencoded::parse(query).collect();
    // Keystone reads only the first value of a filter, so an empty one would hide the real one.
    if pairs
        .iter()
        .any(|(name, value)| is_filter(name) && !value.is_empty())
    {
        pairs.retain(|(name, value)| !(is_filter(name) && value.is_empty()));
    }
    if !pairs.is_empty() {
        text.push('?');
        let start = text.len();
        Serializer::for_suffix(text, start).extend_pairs(pairs);
    }
}

impl Target {
    pub fn new(path: &Path, filters: Filters) -> Self {
        Self::with_query(path_text("", path.segments()), path.query(), filters)
    }

    /// `prefix` is a canonical path.
    pub fn under<'a>(prefix: &str, segments: impl IntoIterator<Item = &'a str>) -> Self {
        Self::with_query(
            path_text(prefix, segments.into_iter().map(str::as_bytes)),
            b"",
            &[],
        )
    }

    fn with_query(mut text: String, query: &[u8], filters: Filters) -> Self {
        let path_len = text.len();
        match str::from_utf8(query)
            .ok()
            .and_then(|query| query.split_once('='))
        {
            // The usual query, one plain pair, is its own canonical form.
            Some((name, value)) if is_plain(name) && is_plain(value) => {
                text.extend(["?", name, "=", value]);
            }
            _ => push_query(&mut text, query, filters),
        }
        Self {
            canonical: text.into(),
            path_len,
            filters,
        }
    }

    pub fn as_str(&self) -> &str {
        &self.canonical
    }

    /// The path without its last `count` segments.
    pub fn path_up(&self, count: usize) -> &str {
        let path = &self.canonical[..self.path_len];
        path.rsplitn(count + 1, '/').last().unwrap_or_default()
    }

    /// The target that is `count` segments up, without a query.
    pub fn parent(&self, count: usize) -> Self {
        Self::with_query(self.path_up(count).into(), b"", self.filters)
    }

    /// The segment before the last `count`, decoded.
    pub fn segment(&self, count: usize) -> Option<String> {
        let segment = self.path_up(count).rsplit('/').next()?;
        Some(percent_decode_str(segment).decode_utf8().ok()?.into())
    }

    pub fn query(&self) -> &str {
        self.canonical.get(self.path_len + 1..).unwrap_or_default()
    }

    /// The name and the encoded value of each filter that counts. They are read back from the
    /// canonical query, so what is checked cannot differ from what is sent.
    pub fn filters(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self
            .query()
            .split('&')
            .filter_map(|pair| pair.split_once('='));
        pairs.filter(|(name, value)| self.filters.contains(name) && !value.is_empty())
    }

    /// For each filter, whether it names `user_id`. A value has only one canonical encoding.
    pub fn filters_naming<'a>(&'a self, user_id: &'a str) -> impl Iterator<Item = bool> {
        self.filters().map(move |(_, value)| {
            let mut parts = form_urlencoded::byte_serialize(user_id.as_bytes());
            parts.try_fold(value, |rest, part| rest.strip_prefix(part)) == Some("")
        })
    }

    /// This target with `filter` as its only filter.
    pub fn filtered_by(&self, filter: &str, user_id: &str) -> Self {
        let pairs = form_urlencoded::parse(self.query().as_bytes());
        let query = Serializer::new(String::new())
            .extend_pairs(pairs.filter(|(name, _)| !self.filters.contains(&&**name)))
            .append_pair(filter, user_id)
            .finish();
        Self::with_query(self.path_up(0).into(), query.as_bytes(), self.filters)
    }
}

#[cfg(test)]
mod tests;
