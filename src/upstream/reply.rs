//! Replies from a backend, which can be buffered or streamed.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Method, StatusCode};
use pingora::http::ResponseHeader;
use pingora::protocols::http::v1::client::HttpSession;

use super::backend::{AttemptResult, InFlight};
use super::pool::Lease;
use super::{Backend, Initiator, UpstreamError};
use crate::limiter::Allocation;
use crate::request;
use crate::request::hop::{has_connection_close, members};

/// The estimated size of pingora's and rustls's buffers while a reply is streamed.
const READ_BUFFER_BYTES: usize = 96 * 1024;

/// A backend's reply, as far as it has been read.
pub struct Reply {
    pub backend: Arc<Backend>,
    pub head: Box<ResponseHeader>,
    /// The whole body, or its beginning if `remaining` is set.
    pub body: Vec<u8>,
    pub remaining: Option<BodyStream>,
}

/// The unread part of a reply's body. Dropping it closes the connection, and reading it to its end
/// returns the connection to its pool.
pub struct BodyStream {
    session: Box<HttpSession>,
    lease: Option<Lease>,
    pub(super) in_flight: Option<InFlight>,
}

impl Reply {
    /// Reads the final head and the first part of the body. Until then, a failure can still be
    /// retried or turned into an error response.
    pub(super) async fn begin(
        backend: &Arc<Backend>,
        mut session: Box<HttpSession>,
        mut lease: Option<Lease>,
        initiator: Initiator<'_>,
        method: &Method,
    ) -> Result<Self, UpstreamError> {
        let mut head = loop {
            let head = session.read_resp_header_parts().await?;
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Err(UpstreamError::Unreadable);
            }
            if !head.status.is_informational() {
                break head;
            }
        };
        if !has_known_coding(&head.headers) {
            return Err(UpstreamError::Unreadable);
        }
        keep_one_length(&mut head)?;
        // pingora reads only the first `Connection` field.
        if has_connection_close(&head.headers) {
            lease = None;
        }
        let mut reply = Self {
            backend: backend.clone(),
            head,
            body: Vec::new(),
            remaining: Some(BodyStream {
                session,
                lease,
                in_flight: None,
            }),
        };
        // Some servers take `head` for HEAD, and pingora would wait for a body.
        if method != Method::HEAD
            && request::Method::parse(method.as_str()) == request::Method::Head
        {
            reply.remaining = None;
        }
        reply.read_part(initiator.memory()).await?;
        if let Some(memory) = initiator.memory()
            && reply.remaining.is_some()
        {
            memory.grow(READ_BUFFER_BYTES)?;
        }
        Ok(reply)
    }

    async fn read_part(&mut self, memory: Option<&Allocation>) -> Result<(), UpstreamError> {
        BodyStream::read_into(&mut self.remaining, &mut self.body, memory).await
    }

    /// Buffers the whole body and returns it, or returns `None` if it exceeds `max_bytes`. In both
    /// cases the reply can still be forwarded.
    pub async fn buffer_body(
        &mut self,
        max_bytes: usize,
        memory: &Allocation,
    ) -> Result<Option<&[u8]>, UpstreamError> {
        loop {
            let min_length = self.min_length();
            if min_length > max_bytes {
                return Ok(None);
            }
            if self.remaining.is_none() {
                return Ok(Some(&self.body));
            }
            memory.reserve(&mut self.body, min_length)?;
            self.read_part(Some(memory)).await?;
        }
    }

    /// Buffers the whole body of a reply to the gateway's own request.
    pub(super) async fn collect(mut self, max_bytes: usize) -> Result<Self, UpstreamError> {
        while self.min_length() <= max_bytes {
            if self.remaining.is_none() {
                return Ok(self);
            }
            self.read_part(Initiator::Gateway.memory()).await?;
        }
        Err(UpstreamError::TooLarge)
    }

    /// Returns the larger of the announced length and the length read so far.
    pub fn min_length(&self) -> usize {
        let announced = self.head.headers.get(CONTENT_LENGTH);
        let announced = announced.and_then(|length| length.to_str().ok()?.parse().ok());
        self.body.len().max(announced.unwrap_or(0))
    }
}

/// pingora accepts a `Content-Length` that is repeated with the same value. HTTP/2 clients do not.
fn keep_one_length(head: &mut ResponseHeader) -> pingora::Result<()> {
    let repeated = members(head.headers.get_all(CONTENT_LENGTH)).nth(1);
    match repeated.map(<[u8]>::to_vec) {
        Some(length) => head.insert_header("Content-Length", length),
        None => Ok(()),
    }
}

/// Returns whether the transfer coding is absent or `chunked`. pingora would forward any other
/// coding without decoding it.
fn has_known_coding(headers: &HeaderMap) -> bool {
    let mut codings = members(headers.get_all(TRANSFER_ENCODING));
    match codings.next() {
        None => true,
        Some(first) => first.eq_ignore_ascii_case(b"chunked") && codings.next().is_none(),
    }
}

impl BodyStream {
    /// Appends the next part of `stream` to `buffer`, and charges it to `memory`. At the body's end
    /// it releases the stream, and leaves `None`.
    pub async fn read_into(
        stream: &mut Option<Self>,
        buffer: &mut Vec<u8>,
        memory: Option<&Allocation>,
    ) -> Result<(), UpstreamError> {
        if let Some(stream) = stream
            && let Some(part) = stream.next_part().await?
        {
            if let Some(memory) = memory {
                memory.reserve(buffer, buffer.len() + part.len())?;
            }
            buffer.extend_from_slice(part);
        }
        if let Some(stream) = stream.take_if(|stream| stream.session.is_body_done()) {
            stream.release().await;
        }
        Ok(())
    }

    /// Returns the next part of the body, which may be empty, or `None` at the end.
    async fn next_part(&mut self) -> Result<Option<&[u8]>, UpstreamError> {
        let part = self
            .session
            .read_body_ref()
            .await
            .map_err(UpstreamError::from);
        if let (Err(error), Some(in_flight)) = (&part, &mut self.in_flight) {
            in_flight.result = AttemptResult::of_error(error);
        }
        part
    }

    /// Returns the connection to its pool, if the reply ended cleanly and both sides allow it.
    async fn release(mut self) {
        self.session.respect_keepalive();
        if let Some(lease) = self.lease
            && self.session.will_keepalive()
            && let Some(stream) = self.session.reuse().await
        {
            lease.release(stream);
        }
    }
}
