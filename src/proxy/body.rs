//! Handles a request's body on its way to Keystone.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use pingora::Result;
use pingora::proxy::Session;

use super::exchange::Exchange;
use super::failure::error_of;
use crate::gate::Route;
use crate::refusal::Refusal;

/// What pingora's retry buffer holds.
const SMALL_BODY_BYTES: usize = 64 * 1024;

/// Waits for a small body of known length, so that a slow client ties up none of Keystone's few
/// workers. pingora sends it on from its retry buffer. Any other body is streamed.
pub async fn await_if_small(session: &mut Session, timeout: Duration) -> Result<()> {
    let headers = &session.req_header().headers;
    let length = headers
        .get(CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse().ok());
    if !matches!(length, Some(1..=SMALL_BODY_BYTES)) || headers.contains_key(EXPECT) {
        return Ok(());
    }
    session.enable_retry_buffering();
    let read = pingora::time::timeout(timeout, session.drain_request_body()).await;
    read.map_err(|_| error_of(Refusal::SlowBody))?
        .map_err(|error| error.into_down())
}

/// Holds a streamed body to its deadline, and drops that of a list, which was not checked.
pub fn pass(
    part: &mut Option<Bytes>,
    is_last: bool,
    exchange: &Exchange,
    timeout: Duration,
) -> Result<()> {
    if let (Some(part), Route::Checked(_)) = (part, exchange.verdict.route()) {
        part.clear();
    }
    if !is_last && exchange.started.elapsed() > timeout {
        return Err(error_of(Refusal::SlowBody));
    }
    Ok(())
}
