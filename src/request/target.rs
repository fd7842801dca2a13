//! Tells from the method and target whether a request is guarded, and gives a guarded one a
//! canonical spelling that every server reads alike.

use std::borrow::Cow;
use std::sync::Arc;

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
    canonical: Arc<str>,
    path_len: usize,
}

/// Gives the canonical target of a guarded request, and `None` for any other.
pub fn classify(method: &str, target: &[u8]) -> Result<Option<ListTarget>, Refusal> {
    let Parts {
        has_known_form,
        path,
        query,
    } = Parts::of(target);
    let decoded = decode(path);
    if !memchr::memchr_iter(b'O', &decoded).any(|start| decoded[start..].starts_with(b"OS-TRUST")) {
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
        // uWSGI knows no absolute form, so to it the host in `http://v3/OS-TRUST/trusts` is a segment.
        None if !target.starts_with(b"/") => Err(Refusal::AmbiguousTarget),
        _ => Ok(None),
    }
}

/// Whether `target` may name Keystone's token resource, under any prefix.
pub fn may_name_tokens(target: &[u8]) -> bool {
    let decoded = decode(path(target));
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
        let (first, query) = match memchr::memchr(b'?', target) {
            Some(mark) => (&target[..mark], &target[mark + 1..]),
            None => (target, &[][..]),
        };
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

fn decode(path: &[u8]) -> Cow<'_, [u8]> {
    if path.contains(&b'%') {
        percent_decode(path).into()
    } else {
        path.into()
    }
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

/// Whether encoding `text` again would leave it as it is.
fn is_plain(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_'))
}

/// Appends `query`, encoded again from its pairs.
fn push_query(text: &mut String, query: &[u8]) {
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

impl ListTarget {
    fn new(decoded_path: &[u8], query: &[u8]) -> Self {
        let mut text = String::with_capacity(decoded_path.len() + 1 + query.len());
        for segment in segments(decoded_path) {
            text.push('/');
            text.extend(percent_encode(segment, ESCAPED_IN_SEGMENT));
        }
        let path_len = text.len();
        match str::from_utf8(query)
            .ok()
            .and_then(|query| query.split_once('='))
        {
            // The usual query, one plain pair, is its own canonical form.
            Some((name, value)) if is_plain(name) && is_plain(value) => {
                text.extend(["?", name, "=", value]);
            }
            _ => push_query(&mut text, query),
        }
        Self {
            canonical: text.into(),
            path_len,
        }
    }

    pub fn as_str(&self) -> &str {
        &self.canonical
    }

    /// What comes before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &str {
        self.path().strip_suffix(LIST_PATH).unwrap_or_default()
    }

    fn path(&self) -> &str {
        &self.canonical[..self.path_len]
    }

    pub fn query(&self) -> &str {
        self.canonical.get(self.path_len + 1..).unwrap_or_default()
    }

    /// The name and the encoded value of each filter that counts. They are read back from the
    /// canonical query, so what is checked cannot differ from what is sent.
    pub fn filters(&self) -> impl Iterator<Item = (&str, &str)> {
        (self
            .query()
            .split('&')
            .filter_map(|pair| pair.split_once('=')))
        .filter(|(name, value)| is_filter(name) && !value.is_empty())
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
            .extend_pairs(pairs.filter(|(name, _)| !is_filter(name)))
            .append_pair(filter, user_id)
            .finish();
        Self::new(&decode(self.path().as_bytes()), query.as_bytes())
    }
}

#[cfg(test)]
mod tests;
