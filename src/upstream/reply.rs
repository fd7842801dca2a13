//! A reply from a backend, as far as it has been read.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Method, StatusCode};
use pingora::http::ResponseHeader;
use pingora::protocols::http::v1::client::HttpSession;

use super::backend::{Ending, UnderWay};
use super::pool::Lease;
use super::{Backend, Fault, Sender};
use crate::limiter::Allocation;
use crate::request::hop::{has_connection_close, members};

/// What pingora and TLS buffer of a reply that does not come in one piece.
const READ_BUFFER_BYTES: usize = 96 * 1024;

pub struct Reply {
    pub backend: Arc<Backend>,
    pub head: Box<ResponseHeader>,
    /// The whole body, or its start if there is a `rest`.
    pub body: Vec<u8>,
    pub rest: Option<Rest>,
}

/// The part of a body that is still to be read. Dropping it closes the connection,
/// and [`Rest::release`] keeps that for another request.
pub struct Rest {
    session: Box<HttpSession>,
    lease: Option<Lease>,
    pub(super) under_way: Option<UnderWay>,
}

impl Reply {
    /// Waits for the final head and the first of the body. Up to there, a failure can still get
    /// another backend or a proper error.
    pub(super) async fn begin(
        backend: &Arc<Backend>,
        mut session: Box<HttpSession>,
        mut lease: Option<Lease>,
        sender: Sender<'_>,
        method: &Method,
    ) -> Result<Self, Fault> {
        let head = loop {
            let head = session.read_resp_header_parts().await?;
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Err(Fault::Unreadable);
            }
            if !head.status.is_informational() {
                break head;
            }
        };
        if !has_known_coding(&head.headers) {
            return Err(Fault::Unreadable);
        }
        // pingora reads only the first `Connection` field.
        if has_connection_close(&head.headers) {
            lease = None;
        }
        let mut reply = Self {
            backend: backend.clone(),
            head,
            body: Vec::new(),
            rest: Some(Rest {
                session,
                lease,
                under_way: None,
            }),
        };
        // Some servers take `head` for HEAD, and pingora would wait for a body.
        if method != Method::HEAD && method.as_str().eq_ignore_ascii_case("HEAD") {
            reply.rest = None;
        }
        reply.read_part(sender.memory()).await?;
        if let Some(memory) = sender.memory()
            && reply.rest.is_some()
        {
            memory.grow(READ_BUFFER_BYTES)?;
        }
        Ok(reply)
    }

    async fn read_part(&mut self, memory: Option<&Allocation>) -> Result<(), Fault> {
        if let Some(rest) = &mut self.rest
            && let Some(part) = rest.next_part().await?
        {
            if let Some(memory) = memory {
                let length = self.body.len() + part.len();
                memory.reserve(&mut self.body, length)?;
            }
            self.body.extend_from_slice(part);
        }
        if let Some(rest) = self.rest.take_if(|rest| rest.session.is_body_done()) {
            rest.release().await;
        }
        Ok(())
    }

    /// Reads the whole body of a client's reply, or gives `None` if it is over `max_bytes`. Either
    /// way the reply can still be passed on.
    pub async fn buffer_body(
        &mut self,
        max_bytes: usize,
        memory: &Allocation,
    ) -> Result<Option<&[u8]>, Fault> {
        loop {
            let least_length = self.least_length();
            if least_length > max_bytes {
                return Ok(None);
            }
            if self.rest.is_none() {
                return Ok(Some(&self.body));
            }
            memory.reserve(&mut self.body, least_length)?;
            self.read_part(Some(memory)).await?;
        }
    }

    /// Reads the whole body of a reply to the gateway's own call, for which no client pays.
    pub(super) async fn collect(mut self, max_bytes: usize) -> Result<Self, Fault> {
        while self.least_length() <= max_bytes {
            if self.rest.is_none() {
                return Ok(self);
            }
            self.read_part(Sender::Gateway.memory()).await?;
        }
        Err(Fault::TooLarge)
    }

    /// What has come of the body, or what the head announces if that is more.
    fn least_length(&self) -> usize {
        let announced = self.head.headers.get(CONTENT_LENGTH);
        let announced = announced.and_then(|length| length.to_str().ok()?.parse().ok());
        self.body.len().max(announced.unwrap_or(0))
    }
}

/// pingora undoes one `chunked`, and would pass any other transfer coding on as if it were none.
fn has_known_coding(headers: &HeaderMap) -> bool {
    let mut codings = members(headers.get_all(TRANSFER_ENCODING));
    match codings.next() {
        None => true,
        Some(first) => first.eq_ignore_ascii_case(b"chunked") && codings.next().is_none(),
    }
}

impl Rest {
    /// The next part, which may be empty, until the end.
    pub async fn next_part(&mut self) -> Result<Option<&[u8]>, Fault> {
        let part = self.session.read_body_ref().await.map_err(Fault::from);
        if let (Err(fault), Some(under_way)) = (&part, &mut self.under_way) {
            under_way.ending = Ending::of_fault(fault);
        }
        part
    }

    /// Returns the connection to its pool, if the reply ended cleanly and both sides allow it.
    pub async fn release(mut self) {
        self.session.respect_keepalive();
        if let Some(lease) = self.lease
            && self.session.will_keepalive()
            && let Some(stream) = self.session.reuse().await
        {
            lease.give_back(stream);
        }
    }
}
