//! Path normalization, and detection of paths that web servers interpret differently.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The path of Keystone's login and token validation API.
pub const TOKENS_PATH: &str = "/v3/auth/tokens";
/// The pages that Debian's Apache shows to local clients only.
const STATUS_PAGES: [&[u8]; 3] = [b"server-status", b"server-info", b"balancer-manager"];
/// The wildcard that matches one segment in a pattern.
const ANY: &str = "*";

/// A request target's path, percent-decoded once and split into non-empty segments.
pub struct Path<'a> {
    is_origin_form: bool,
    parts: Parts<'a>,
    decoded: Cow<'a, [u8]>,
}

impl<'a> Path<'a> {
    /// Parses a request target in origin form or absolute form.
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

    /// Returns the query string, still encoded.
    pub fn query(&self) -> &'a [u8] {
        self.parts.query
    }

    /// Iterates over the decoded segments.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.decoded
            .split(|&byte| byte == b'/')
            .filter(|segment| !segment.is_empty())
    }

    /// Returns whether the decoded path contains `word` anywhere.
    pub fn contains(&self, word: &str) -> bool {
        memchr::memmem::find(&self.decoded, word.as_bytes()).is_some()
    }

    /// Returns whether web servers disagree on what this target means.
    pub fn is_ambiguous(&self) -> bool {
        let is_dot_segment = |segment: &[u8]| matches!(segment, b"." | b"..");
        !self.parts.has_known_form
            || has_broken_escape(self.parts.path)
            || self.parts.query.contains(&b'#')
            || self.decoded.iter().any(may_end_a_path)
            || self.segments().any(is_dot_segment)
    }

    /// Returns whether the path is `/v3/` followed by `pattern`, under any prefix.
    pub fn matches(&self, pattern: &str) -> bool {
        matches!(self.match_suffix(pattern), SuffixMatch::After(b"v3"))
    }

    /// Returns the segments after `<prefix>/v3`, if the path starts so and is not ambiguous.
    pub fn below_api(&self, prefix: &str) -> Option<impl Iterator<Item = &[u8]>> {
        let mut segments = self.segments();
        let root = Path::of(prefix.as_bytes());
        let mut root = root.segments().chain([&b"v3"[..]]);
        let is_below = root.all(|expected| segments.next() == Some(expected));
        (is_below && !self.is_ambiguous()).then_some(segments)
    }

    /// Returns whether the whole path is `<prefix>/v3/` followed by one of `patterns`, and is not
    /// ambiguous.
    pub fn is_any_of(&self, prefix: &str, patterns: &[&str]) -> bool {
        let Some(segment_count) = self.below_api(prefix).map(Iterator::count) else {
            return false;
        };
        let is_whole = |pattern: &str| pattern.split('/').count() == segment_count;
        patterns
            .iter()
            .any(|pattern| self.matches(pattern) && is_whole(pattern))
    }

    /// Returns whether some web server would rewrite the path to `/v3/` followed by `pattern`.
    pub fn may_normalize_to(&self, pattern: &str) -> bool {
        // uWSGI knows no absolute form, so to it the host in `http://v3/…` is a segment.
        let host_counts = !self.is_origin_form;
        match self.match_suffix(pattern) {
            // nginx can cut a mount point off mid-segment, which turns `/identityv3/…` into `/v3/…`.
            SuffixMatch::After(segment) => segment.ends_with(b"v3"),
            SuffixMatch::WholePath => host_counts,
            SuffixMatch::No => host_counts && self.segments().count() < 3,
        }
    }

    /// Returns the target that Keystone gets from a proxy that passes the decoded path on, if that
    /// means something else. nginx does so with `proxy_pass http://keystone/$1`.
    pub fn as_passed_on_decoded(&self) -> Option<&[u8]> {
        memchr::memchr3(b'%', b'?', b' ', &self.decoded)?;
        self.decoded.split(|&byte| byte == b' ').next()
    }

    /// Returns whether Apache could take the path for one of its status pages.
    pub fn may_be_status_page(&self) -> bool {
        let is_page = |segment: &[u8]| {
            let name = segment.split(may_end_a_path).next().unwrap_or_default();
            STATUS_PAGES.contains(&name)
        };
        match self.segments().position(is_page) {
            Some(0) => true,
            // Dot segments can move it to the front.
            Some(_) => self.is_ambiguous(),
            None => false,
        }
    }

    fn match_suffix(&self, pattern: &str) -> SuffixMatch<'_> {
        let mut segments = self.segments().rev();
        for part in pattern.rsplit('/') {
            match segments.next() {
                Some(segment) if part == ANY || segment == part.as_bytes() => {}
                _ => return SuffixMatch::No,
            }
        }
        segments
            .next()
            .map_or(SuffixMatch::WholePath, SuffixMatch::After)
    }
}

/// The result of matching a pattern against the end of a path.
enum SuffixMatch<'a> {
    No,
    WholePath,
    /// The pattern matches, and this is the segment before it.
    After(&'a [u8]),
}

/// Returns the path of `target`, still encoded.
pub fn encoded(target: &[u8]) -> &[u8] {
    Parts::of(target).path
}

struct Parts<'a> {
    /// Whether the target is in origin form or absolute form.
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

fn may_end_a_path(byte: &u8) -> bool {
    *byte == b'#' || byte.is_ascii_control()
}

/// uWSGI drops an unfinished escape, so `trusts%` reaches `trusts`.
fn has_broken_escape(path: &[u8]) -> bool {
    let starts_with_hex_pair =
        |text: &[u8]| matches!(text, [a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit());
    let mut after_each_percent = path.split(|&byte| byte == b'%').skip(1);
    !after_each_percent.all(starts_with_hex_pair)
}
