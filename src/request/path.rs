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
        self.decoded
            .split(|&byte| byte == b'/')
            .filter(|segment| !segment.is_empty())
    }

    pub fn contains(&self, word: &str) -> bool {
        memchr::memmem::find(&self.decoded, word.as_bytes()).is_some()
    }

    /// Whether servers read it in different ways.
    pub fn is_ambiguous(&self) -> bool {
        let may_end_a_path = |byte: &u8| *byte == b'#' || byte.is_ascii_control();
        let is_dot_segment = |segment: &[u8]| matches!(segment, b"." | b"..");
        !self.parts.has_known_form
            || has_broken_escape(self.parts.path)
            || self.parts.query.contains(&b'#')
            || self.decoded.iter().any(may_end_a_path)
            || self.segments().any(is_dot_segment)
    }

    /// Whether it is `/v3/` and then `pattern`, under any prefix.
    pub fn is(&self, pattern: &str) -> bool {
        matches!(self.ends_in(pattern), Ending::After(b"v3"))
    }

    /// Whether some server would make it `/v3/` and then `pattern`, although it is not.
    pub fn could_become(&self, pattern: &str) -> bool {
        // uWSGI knows no absolute form, so to it the host in `http://v3/…` is a segment.
        let host_counts = !self.is_origin_form;
        match self.ends_in(pattern) {
            // nginx can cut a mount point off mid-segment, which turns `/identityv3/…` into `/v3/…`.
            Ending::After(segment) => segment.ends_with(b"v3"),
            Ending::WholePath => host_counts,
            Ending::No => host_counts && self.segments().count() < 3,
        }
    }

    fn ends_in(&self, pattern: &str) -> Ending<'_> {
        let mut segments = self.segments().rev();
        for part in pattern.rsplit('/') {
            match segments.next() {
                Some(segment) if part == ANY || segment == part.as_bytes() => {}
                _ => return Ending::No,
            }
        }
        segments.next().map_or(Ending::WholePath, Ending::After)
    }
}

/// Whether a path ends in a pattern.
enum Ending<'a> {
    No,
    WholePath,
    /// It does, and this segment comes before the pattern.
    After(&'a [u8]),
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
    let without = |scheme: &[u8]| {
        let (start, rest) = target.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme).then_some(rest)
    };
    let rest = without(b"http://").or_else(|| without(b"https://"))?;
    let is_in_authority = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-._~:[]".contains(byte);
    let (authority, path) = rest.split_at(rest.iter().take_while(is_in_authority).count());
    if authority.is_empty() || !matches!(path, [] | [b'/', ..]) {
        return None;
    }
    Some(path)
}

/// uWSGI drops an unfinished escape, so `trusts%` reaches `trusts`.
fn has_broken_escape(path: &[u8]) -> bool {
    let starts_with_hex_pair =
        |text: &[u8]| matches!(text, [a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit());
    let mut after_each_percent = path.split(|&byte| byte == b'%').skip(1);
    !after_each_percent.all(starts_with_hex_pair)
}
