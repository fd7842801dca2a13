//! Turns what became of a request into its log line.

use std::time::Instant;

use super::downstream::{ParsedHead, client_address, request_line};
use super::reply_writer::Sent;
use crate::authz::Abort;
use crate::reply::new_request_id;
use crate::request::Rejection;
use crate::request::head::RequestLine;
use crate::request::path;
use crate::telemetry::{Access, Record};

/// nginx's status for a client that left before its reply.
const NO_REPLY: u16 = 499;

pub fn write(
    parsed: &ParsedHead,
    mut record: Record,
    abort: Option<&Abort>,
    sent: Option<&Sent>,
    started: Instant,
) {
    let RequestLine { method, target } = match parsed {
        // What did not parse could be anything, a secret included.
        Err(rejected) if rejected.rejection == Rejection::Malformed => RequestLine::default(),
        _ => request_line(parsed),
    };
    if let Some(Abort::Failed { error, .. }) = abort {
        record.set_detail(error);
    }
    let request_id = sent.and_then(|sent| sent.request_id.as_ref()?.to_str().ok());
    let access = Access {
        client: client_address(parsed),
        method,
        path: path::encoded(target),
        status: sent.map_or(NO_REPLY, |sent| sent.status.as_u16()),
        duration: started.elapsed(),
        request_id: request_id.map_or_else(|| new_request_id().into(), Into::into),
        error: abort.and_then(Abort::error),
        record,
    };
    access.log();
}
