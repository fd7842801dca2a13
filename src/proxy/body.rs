//! Handles a request's body on its way to Keystone.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use pingora::Result;
use pingora::protocols::http::ServerSession;

use super::exchange::Exchange;
use super::failure::error_of;
use crate::gate::Route;
use crate::refusal::Refusal;
use crate::request::token::holds_token_field;

/// What pingora's retry buffer holds.
const SMALL_BODY_BYTES: usize = 64 * 1024;

/// Waits for a small body of known length, so that a slow client ties up none of Keystone's few
/// workers. pingora sends it on from its retry buffer. Any other body is streamed.
pub async fn await_if_small(session: &mut ServerSession, timeout: Duration) -> Result<()> {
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

/// Lets one part of the body go on, unless it is late or could pass for a request.
pub fn pass(
    part: &mut Option<Bytes>,
    is_last: bool,
    session: &ServerSession,
    exchange: &Exchange,
    timeout: Duration,
) -> Result<()> {
    if !is_last && exchange.started.elapsed() > timeout {
        return Err(error_of(Refusal::SlowBody));
    }
    let Some(part) = part else { return Ok(()) };
    if matches!(exchange.verdict.route(), Route::Checked(_)) {
        // A list's body was not checked, and Keystone has no use for it.
        part.clear();
    }
    // uWSGI's http11-socket ignores both chunking and `Connection: close`, and reads the chunks as
    // further requests. Each part goes as one chunk, so a token field cannot hide across two.
    if !session.req_header().headers.contains_key(CONTENT_LENGTH) && holds_token_field(part) {
        return Err(error_of(Refusal::RequestInBody));
    }
    Ok(())
}
