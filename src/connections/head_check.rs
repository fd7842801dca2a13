//! Validation of an HTTP/1 head before pingora parses it. pingora would answer an invalid head with
//! an empty response, and the gateway could not log it.

use bytes::BytesMut;
use http::header::HOST;
use http::uri::PathAndQuery;
use pingora::http::RequestHeader;
use pingora::protocols::http::authority::validate_request_authority;

use crate::request::Rejection;
use crate::request::head::{self, Framing, Head, RequestLine};

/// Characters that are invalid in a URL. pingora rejects them but Keystone accepts them, so they
/// are percent-encoded.
const TOLERATED: &[u8] = b"\"<>`";

/// A complete head that pingora will accept.
pub struct CheckedHead {
    pub len: usize,
    pub framing: Framing,
}

/// Validates the head at the start of `input`. Returns `None` if it is not complete yet.
pub fn check(input: &mut BytesMut) -> Result<Option<CheckedHead>, Rejection> {
    let Some(head) = head::parse(input)? else {
        return Ok(None);
    };
    if pingora_accepts(&head) {
        Ok(Some(CheckedHead {
            len: head.len,
            framing: head.framing,
        }))
    } else if head.target.bytes().any(|byte| TOLERATED.contains(&byte)) {
        *input = with_escaped_target(input);
        check(input)
    } else {
        Err(Rejection::Malformed)
    }
}

fn pingora_accepts(head: &Head) -> bool {
    if head.target.starts_with('/') {
        return PathAndQuery::try_from(head.target).is_ok();
    }
    let check = || {
        let mut request = RequestHeader::build_no_case("GET", head.target.as_bytes(), None)?;
        if let Some(host) = head.host {
            request.insert_header(HOST, host)?;
        }
        validate_request_authority(&request)
    };
    check().is_ok()
}

fn with_escaped_target(input: &[u8]) -> BytesMut {
    let RequestLine { method, target } = head::request_line(input);
    let start = method.len() + 1;
    let mut escaped = BytesMut::from(&input[..start]);
    for &byte in target {
        if TOLERATED.contains(&byte) {
            escaped.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
        } else {
            escaped.extend_from_slice(&[byte]);
        }
    }
    escaped.extend_from_slice(&input[start + target.len()..]);
    escaped
}
