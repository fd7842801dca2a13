//! Canonical request targets. A guarded request is forwarded in this form, which all web servers
//! interpret in the same way.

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

/// A normalized path and query, with the user filters that the query contains.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    canonical: Arc<str>,
    path_len: usize,
    filters: Filters,
    /// The decoded values of the non-empty user filters.
    filtered_users: Arc<[String]>,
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

impl Target {
    /// Builds the canonical form of `path` and its query.
    pub fn new(path: &Path, filters: Filters) -> Self {
        Self::with_query(path_text("", path.segments()), path.query(), filters)
    }

    /// Builds a target from a canonical `prefix` and unencoded `segments`.
    pub fn under<'a>(prefix: &str, segments: impl IntoIterator<Item = &'a str>) -> Self {
        let path = path_text(prefix, segments.into_iter().map(str::as_bytes));
        Self::without_query(path)
    }

    fn without_query(path: String) -> Self {
        Self {
            path_len: path.len(),
            canonical: path.into(),
            filters: &[],
            filtered_users: Arc::default(),
        }
    }

    fn with_query(mut text: String, query: &[u8], filters: Filters) -> Self {
        let path_len = text.len();
        let is_filter = |name: &str| filters.contains(&name);
        let mut pairs: Vec<_> = form_urlencoded::parse(query).collect();
        let mut filtered_users = Vec::new();
        for (name, value) in &pairs {
            if is_filter(name) && !value.is_empty() {
                filtered_users.push(value.to_string());
            }
        }
        // Keystone reads only the first value of a filter, so an empty one would hide the real one.
        if !filtered_users.is_empty() {
            pairs.retain(|(name, value)| !(is_filter(name) && value.is_empty()));
        }
        if !pairs.is_empty() {
            text.push('?');
            Serializer::for_suffix(&mut text, path_len + 1).extend_pairs(pairs);
        }
        Self {
            canonical: text.into(),
            path_len,
            filters,
            filtered_users: filtered_users.into(),
        }
    }

    /// Returns the encoded path and query.
    pub fn as_str(&self) -> &str {
        &self.canonical
    }

    /// Returns the path without its last `count` segments.
    pub fn parent_path(&self, count: usize) -> &str {
        let path = &self.canonical[..self.path_len];
        path.rsplitn(count + 1, '/').last().unwrap_or_default()
    }

    /// Returns the target without its last `count` segments and without its query.
    pub fn parent(&self, count: usize) -> Self {
        Self::without_query(self.parent_path(count).into())
    }

    /// Returns one decoded segment, counted from the end. The last segment is 0.
    pub fn segment(&self, count: usize) -> Option<String> {
        let segment = self.parent_path(count).rsplit('/').next()?;
        Some(percent_decode_str(segment).decode_utf8().ok()?.into())
    }

    /// Returns the encoded query, without the `?`.
    pub fn query(&self) -> &str {
        self.canonical.get(self.path_len + 1..).unwrap_or_default()
    }

    /// Iterates over the name and the decoded user id of each non-empty user filter.
    pub fn filters(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.query().split('&');
        let pairs = pairs.filter_map(|pair| pair.split_once('='));
        let filters =
            pairs.filter(|(name, value)| self.filters.contains(name) && !value.is_empty());
        let user_ids = self.filtered_users.iter().map(String::as_str);
        filters.map(|(name, _)| name).zip(user_ids)
    }

    /// Iterates over the user ids in the filters that are called `name`.
    pub fn users_in(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.filters().filter(move |(filter, _)| *filter == name);
        named.map(|(_, user_id)| user_id)
    }

    /// Returns the decoded user id of each non-empty user filter.
    pub fn filtered_users(&self) -> &[String] {
        &self.filtered_users
    }

    /// Returns whether each parameter of the query is a user filter or one of `others`.
    pub fn has_only_filters_and(&self, others: &[&str]) -> bool {
        let mut pairs = form_urlencoded::parse(self.query().as_bytes());
        pairs.all(|(name, _)| self.filters.contains(&&*name) || others.contains(&&*name))
    }

    /// Returns this target with `filter` as its only user filter.
    pub fn filtered_by(&self, filter: &str, user_id: &str) -> Self {
        let pairs = form_urlencoded::parse(self.query().as_bytes());
        let query = Serializer::new(String::new())
            .extend_pairs(pairs.filter(|(name, _)| !self.filters.contains(&&**name)))
            .append_pair(filter, user_id)
            .finish();
        Self::with_query(self.parent_path(0).into(), query.as_bytes(), self.filters)
    }
}

#[cfg(test)]
mod tests;
