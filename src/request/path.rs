//! Reads a request target's path as every server would, and tells when they would differ.

use std::borrow::Cow;

use percent_encoding::percent_decode;

pub const TOKENS_PATH: &str = "/v3/auth/tokens";
/// In a pattern, any one segment.
const ANY: &str = "*";

/// A target's path, percent-decoded once and taken as segments, of which none is empty.
pub struct Path<'a> {
    is_origin_form: bool,
    parts: Parts<'a>,
    decoded: Cow<'a, [u8]>,
}

impl<'a> Path<'a> {
    pub fn of(target: &'a [u8]) -> Self {
        let parts = Parts::of(target);
        let decoded = if parts.path.contains(&b'%') {
            percent_decode(parts.path).into()
        } else {
            parts.path.into()
        };
        Self {
            is_origin_form: target.starts_with(b"/"),
            parts,
            decoded,
        }
    }

    pub fn query(&self) -> &'a [u8] {
        self.parts.query
    }

    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        (self.decoded.split(|&byte| byte == b'/')).filter(|segment| !segment.is_empty())
    }

    pub fn contains(&self, word: &str) -> bool {
        let (path, word) = (&*self.decoded, word.as_bytes());
        let starts = |&first| memchr::memchr_iter(first, path);
        (word.first().into_iter().flat_map(starts)).any(|start| path[start..].starts_with(word))
    }

    /// Whether servers read it in different ways.
    pub fn is_ambiguous(&self) -> bool {
        !self.parts.has_known_form
            || has_broken_escape(self.parts.path)
            || self.parts.query.contains(&b'#')
            || (self.decoded.iter()).any(|&byte| byte == b'#' || byte.is_ascii_control())
            || self
                .segments()
                .any(|segment| matches!(segment, b"." | b".."))
    }

    /// Whether it is `/v3/` and then `pattern`, under any prefix.
    pub fn is(&self, pattern: &str) -> bool {
        matches!(self.before(pattern), Some(Some(b"v3")))
    }

    /// Whether some server would make it that, although it is not.
    pub fn could_become(&self, pattern: &str) -> bool {
        // uWSGI knows no absolute form, so to it the host in `http://v3/…` is a segment.
        let host_counts = !self.is_origin_form;
        match self.before(pattern) {
            // nginx can cut a mount point off mid-segment, which turns `/identityv3/…` into `/v3/…`.
            Some(Some(segment)) => segment.ends_with(b"v3"),
            Some(None) => host_counts,
            None => host_counts && self.segments().count() < 3,
        }
    }

    /// If it ends in `pattern`, the segment before that, if there is one.
    fn before(&self, pattern: &str) -> Option<Option<&[u8]>> {
        let mut segments = self.segments().rev();
        let fits =
            |part: &str| (segments.next()).is_some_and(|s| part == ANY || s == part.as_bytes());
        (pattern.rsplit('/').all(fits)).then(|| segments.next())
    }
}

/// The path of `target`, still encoded.
pub fn encoded(target: &[u8]) -> &[u8] {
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

/// uWSGI drops an unfinished escape, so `trusts%` reaches `trusts`.
fn has_broken_escape(path: &[u8]) -> bool {
    let starts_with_hex_pair =
        |text: &[u8]| matches!(text, [a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit());
    !path
        .split(|&byte| byte == b'%')
        .skip(1)
        .all(starts_with_hex_pair)
}
