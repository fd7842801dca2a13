//! Tells from the method and target whether a request is guarded, and gives a guarded one a
//! canonical spelling that every server reads alike.

use std::borrow::Cow;

use bytes::Bytes;
use form_urlencoded::Serializer;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::refusal::Refusal;

pub const TRUSTOR: &str = "trustor_user_id";
pub const TRUSTEE: &str = "trustee_user_id";
pub const TOKENS_PATH: &str = "/v3/auth/tokens";
const LIST_PATH: &str = "/v3/OS-TRUST/trusts";

const ESCAPED_IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The canonical target of a trust list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListTarget {
    canonical: Bytes,
    path_len: usize,
}

/// Gives the canonical target of a guarded request, and `None` for any other.
pub fn classify(method: &str, target: &[u8]) -> Result<Option<ListTarget>, Refusal> {
    let Parts {
        has_known_form,
        path,
        query,
    } = Parts::of(target);
    let decoded = Cow::from(percent_decode(path));
    if !decoded.windows(8).any(|window| window == b"OS-TRUST") {
        return Ok(None);
    }
    if !has_known_form
        || has_broken_escape(path)
        || query.contains(&b'#')
        || decoded
            .iter()
            .any(|&byte| byte == b'#' || byte.is_ascii_control())
        || segments(&decoded).any(|segment| matches!(segment, b"." | b".."))
    {
        return Err(Refusal::AmbiguousTarget);
    }
    if !(method.eq_ignore_ascii_case("GET") || method.eq_ignore_ascii_case("HEAD")) {
        return Ok(None);
    }
    match last_three(&decoded) {
        Some([b"v3", b"OS-TRUST", b"trusts"]) => Ok(Some(ListTarget::new(&decoded, query))),
        // nginx can cut a mount point off mid-segment, which turns `/identityv3/…` into `/v3/…`.
        Some([[.., b'v', b'3'], b"OS-TRUST", b"trusts"]) => Err(Refusal::AmbiguousTarget),
        _ => Ok(None),
    }
}

/// Whether `target` may name Keystone's token resource, under any prefix.
pub fn may_name_tokens(target: &[u8]) -> bool {
    let decoded = Cow::from(percent_decode(path(target)));
    matches!(last_three(&decoded), Some([b"v3", b"auth", b"tokens"]))
}

/// The path of `target`, still encoded.
pub fn path(target: &[u8]) -> &[u8] {
    Parts::of(target).path
}

struct Parts<'a> {
    /// Origin form or absolute form.
    has_known_form: bool,
    path: &'a [u8],
    query: &'a [u8],
}

impl<'a> Parts<'a> {
    fn of(target: &'a [u8]) -> Self {
        let mut halves = target.splitn(2, |&byte| byte == b'?');
        let (first, query) = (
            halves.next().unwrap_or_default(),
            halves.next().unwrap_or_default(),
        );
        let path = if first.starts_with(b"/") {
            Some(first)
        } else {
            absolute_form_path(first)
        };
        Self {
            has_known_form: path.is_some(),
            path: path.unwrap_or(first),
            query,
        }
    }
}

fn absolute_form_path(target: &[u8]) -> Option<&[u8]> {
    let rest = [&b"http://"[..], b"https://"]
        .into_iter()
        .find_map(|scheme| {
            let (start, rest) = target.split_at_checked(scheme.len())?;
            start.eq_ignore_ascii_case(scheme).then_some(rest)
        })?;
    let is_in_authority = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-._~:[]".contains(byte);
    let (authority, path) = rest.split_at(rest.iter().take_while(is_in_authority).count());
    (!authority.is_empty() && matches!(path, [] | [b'/', ..])).then_some(path)
}

/// uWSGI drops an unfinished escape, so `trusts%` reaches `trusts`.
fn has_broken_escape(path: &[u8]) -> bool {
    let starts_with_hex_pair =
        |text: &[u8]| matches!(text, [a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit());
    !path
        .split(|&byte| byte == b'%')
        .skip(1)
        .all(starts_with_hex_pair)
}

fn segments(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|segment| !segment.is_empty())
}

fn last_three(path: &[u8]) -> Option<[&[u8]; 3]> {
    let mut from_end = segments(path).rev();
    let (third, second, first) = (from_end.next()?, from_end.next()?, from_end.next()?);
    Some([first, second, third])
}

fn is_filter(name: &str) -> bool {
    name == TRUSTOR || name == TRUSTEE
}

impl ListTarget {
    fn new(decoded_path: &[u8], query: &[u8]) -> Self {
        let mut text = String::with_capacity(decoded_path.len() + 1 + query.len());
        for segment in segments(decoded_path) {
            text.push('/');
            text.extend(percent_encode(segment, ESCAPED_IN_SEGMENT));
        }
        let path_len = text.len();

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
            Serializer::for_suffix(&mut text, path_len + 1).extend_pairs(pairs);
        }
        Self {
            canonical: text.into(),
            path_len,
        }
    }

    pub fn as_bytes(&self) -> &Bytes {
        &self.canonical
    }

    /// What comes before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &[u8] {
        self.path()
            .strip_suffix(LIST_PATH.as_bytes())
            .unwrap_or_default()
    }

    fn path(&self) -> &[u8] {
        &self.canonical[..self.path_len]
    }

    pub fn query(&self) -> &[u8] {
        self.canonical.get(self.path_len + 1..).unwrap_or_default()
    }

    /// The name and value of each filter that counts. They are read back from the canonical
    /// query, so what is checked cannot differ from what is sent.
    pub fn filters(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
        form_urlencoded::parse(self.query())
            .filter(|(name, value)| is_filter(name) && !value.is_empty())
    }

    /// This target with `filter` as its only filter.
    pub fn filtered_by(&self, filter: &str, user_id: &str) -> Self {
        let query = Serializer::new(String::new())
            .extend_pairs(form_urlencoded::parse(self.query()).filter(|(name, _)| !is_filter(name)))
            .append_pair(filter, user_id)
            .finish();
        Self::new(&Cow::from(percent_decode(self.path())), query.as_bytes())
    }
}

#[cfg(test)]
mod tests;
