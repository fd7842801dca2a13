//! Validation of a request head's size and of its message framing.

use std::mem::MaybeUninit;

use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::uri::PathAndQuery;

use crate::request::Rejection;

pub const MAX_HEAD_BYTES: usize = 64 * 1024;
const MAX_TARGET_BYTES: usize = 16 * 1024;
const MAX_FIELDS: usize = 256;

/// A complete HTTP/1 request head.
#[derive(Debug, PartialEq, Eq)]
pub struct Head<'a> {
    pub len: usize,
    pub target: &'a str,
    pub host: Option<&'a [u8]>,
    pub framing: Framing,
}

/// How the length of a request's body is determined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    /// The body is chunked, or consists of HTTP/2 frames until the stream ends.
    Unknown,
}

/// Parses the head at the start of `input`. Returns `None` if the head is not complete yet.
pub fn parse(input: &[u8]) -> Result<Option<Head<'_>>, Rejection> {
    // httparse would pass over blank lines, and then disagree with `request_line`.
    if matches!(input, [b'\r' | b'\n', ..]) {
        return Err(Rejection::Malformed);
    }
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let status = request
        .parse_with_uninit_headers(input, &mut fields)
        .map_err(|e| match e {
            httparse::Error::TooManyHeaders => Rejection::HeadTooLarge,
            _ => Rejection::Malformed,
        })?;
    let (httparse::Status::Complete(len), Some(target)) = (status, request.path) else {
        check_sizes(request_line(input).target.len(), input.len())?;
        return Ok(None);
    };
    check_sizes(target.len(), len)?;
    if request.method == Some("CONNECT") {
        return Err(Rejection::Tunnel);
    }

    let mut host = None;
    let mut framing = None;
    for field in request.headers.iter() {
        if field.name.eq_ignore_ascii_case("host") {
            if host.is_some() || field.value.contains(&b'@') {
                return Err(Rejection::Malformed);
            }
            host = Some(field.value);
        } else if field.name.eq_ignore_ascii_case("content-length") {
            match content_length(field.value) {
                Some(length) if framing.is_none() => framing = Some(Framing::Length(length)),
                _ => return Err(Rejection::AmbiguousFraming),
            }
        } else if field.name.eq_ignore_ascii_case("transfer-encoding") {
            let is_chunked = field.value.eq_ignore_ascii_case(b"chunked");
            let is_http_11 = request.version == Some(1);
            if framing.is_some() || !is_chunked || !is_http_11 {
                return Err(Rejection::AmbiguousFraming);
            }
            framing = Some(Framing::Unknown);
        }
    }
    Ok(Some(Head {
        len,
        target,
        host,
        framing: framing.unwrap_or(Framing::Length(0)),
    }))
}

/// A request's method and target, exactly as they were sent.
#[derive(Default)]
pub struct RequestLine<'a> {
    pub method: &'a [u8],
    pub target: &'a [u8],
}

/// Extracts the method and target from a head, which may be incomplete or invalid.
pub fn request_line(head: &[u8]) -> RequestLine<'_> {
    let word_len = |text| memchr::memchr2(b' ', b'\n', text).unwrap_or(text.len());
    let (method, rest) = head.split_at(word_len(head));
    let rest = rest.get(1..).unwrap_or_default();
    RequestLine {
        method,
        target: &rest[..word_len(rest)],
    }
}

/// Applies the HTTP/1 limits to an HTTP/2 head, because it is forwarded as HTTP/1.
pub fn check_http2(head: &Parts) -> Result<(), Rejection> {
    let target_len = head
        .uri
        .path_and_query()
        .map_or("", PathAndQuery::as_str)
        .len();
    let fields = head.headers.iter();
    let fields_len: usize = fields
        .map(|(name, value)| name.as_str().len() + value.len() + 4)
        .sum();
    check_sizes(target_len, target_len + fields_len)?;
    if head.headers.len() > MAX_FIELDS {
        Err(Rejection::HeadTooLarge)
    } else if head.method == http::Method::CONNECT {
        Err(Rejection::Tunnel)
    } else {
        Ok(())
    }
}

/// Returns the framing of an HTTP/2 request. `h2` itself enforces the announced length.
pub fn framing_of_http2(headers: &HeaderMap, has_ended: bool) -> Framing {
    match headers.get(CONTENT_LENGTH) {
        Some(length) => content_length(length.as_bytes()).map_or(Framing::Unknown, Framing::Length),
        None if has_ended => Framing::Length(0),
        None => Framing::Unknown,
    }
}

fn check_sizes(target_len: usize, head_len: usize) -> Result<(), Rejection> {
    if target_len > MAX_TARGET_BYTES {
        Err(Rejection::TargetTooLong)
    } else if head_len > MAX_HEAD_BYTES {
        Err(Rejection::HeadTooLarge)
    } else {
        Ok(())
    }
}

fn content_length(value: &[u8]) -> Option<u64> {
    // `parse` alone would take a leading `+`.
    if !value.first()?.is_ascii_digit() {
        return None;
    }
    str::from_utf8(value).ok()?.parse().ok()
}

#[cfg(test)]
mod tests;
