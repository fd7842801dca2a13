//! A reply from a backend, as far as it has been read.

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use pingora::http::ResponseHeader;
use pingora::protocols::http::v1::client::HttpSession;

use super::Fault;
use super::backend::{Ending, UnderWay};
use super::pool::Lease;
use crate::request::hop::{asks_to_close, members};
use crate::shares::{Claim, reserve};

/// What pingora and TLS buffer of a reply that does not come in one piece.
const READ_BUFFER_BYTES: usize = 96 * 1024;

pub struct Reply {
    pub head: Box<ResponseHeader>,
    /// The whole body, or its start if there is a `rest`.
    pub body: Vec<u8>,
    pub rest: Option<Rest>,
}

/// Dropping it closes the connection. [`Rest::release`] keeps it.
pub struct Rest {
    session: Box<HttpSession>,
    lease: Option<Lease>,
    pub(super) under_way: Option<UnderWay>,
}

impl Reply {
    /// Waits for the final head and the first of the body. Up to there, a failure can still get
    /// another backend or a proper error.
    pub(super) async fn begin(
        mut session: Box<HttpSession>,
        lease: Option<Lease>,
        memory: Option<&Claim>,
        method: &Method,
    ) -> Result<Self, Fault> {
        let head = loop {
            let head = session.read_resp_header_parts().await?;
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Err(Fault::Unreadable);
            } else if !head.status.is_informational() {
                break head;
            }
        };
        // pingora undoes only this coding, and reads only the first `Connection` field.
        let is_lost = |(at, name): (_, &[u8])| at > 0 || !name.eq_ignore_ascii_case(b"chunked");
        let codings = members(head.headers.get_all(TRANSFER_ENCODING));
        if codings.enumerate().any(is_lost) {
            return Err(Fault::Unreadable);
        }
        let lease = lease.filter(|_| !asks_to_close(&head.headers));
        let rest = Some(Rest {
            session,
            lease,
            under_way: None,
        });
        let body = Vec::new();
        let mut reply = Self { head, body, rest };
        // Some servers take `head` for HEAD, and pingora would wait for a body.
        let is_odd_head = method != Method::HEAD && method.as_str().eq_ignore_ascii_case("HEAD");
        reply.rest.take_if(|_| is_odd_head);
        reply.read_part(memory).await?;
        if let Some(claim) = memory.filter(|_| reply.rest.is_some()) {
            claim.grow(READ_BUFFER_BYTES)?;
        }
        Ok(reply)
    }

    async fn read_part(&mut self, memory: Option<&Claim>) -> Result<(), Fault> {
        if let Some(rest) = &mut self.rest
            && let Some(part) = rest.next_part().await?
        {
            let length = self.body.len() + part.len();
            reserve(&mut self.body, length, memory)?;
            self.body.extend_from_slice(part);
        }
        if let Some(rest) = self.rest.take_if(|rest| rest.session.is_body_done()) {
            rest.release().await;
        }
        Ok(())
    }

    /// Reads the whole body, unless it is over `max_bytes`. Either way it can still be passed on.
    pub async fn whole(
        &mut self,
        max_bytes: usize,
        memory: Option<&Claim>,
    ) -> Result<Option<&[u8]>, Fault> {
        let announced = self.head.headers.get(CONTENT_LENGTH);
        let announced = announced.and_then(|length| length.to_str().ok()?.parse().ok());
        let least = |reply: &Self| reply.body.len().max(announced.unwrap_or(0));
        while self.rest.is_some() && least(self) <= max_bytes {
            let length = least(self);
            reserve(&mut self.body, length, memory)?;
            self.read_part(memory).await?;
        }
        Ok((least(self) <= max_bytes).then_some(&self.body))
    }

    /// The same for a reply that is of no use unless it is read.
    pub async fn collect(
        mut self,
        max_bytes: usize,
        memory: Option<&Claim>,
    ) -> Result<Self, Fault> {
        let is_whole = self.whole(max_bytes, memory).await?.is_some();
        is_whole.then_some(self).ok_or(Fault::TooLarge)
    }
}

impl Rest {
    /// The next part, which may be empty, until the end.
    pub async fn next_part(&mut self) -> Result<Option<&[u8]>, Fault> {
        let part = self.session.read_body_ref().await.map_err(Fault::from);
        if let (Err(fault), Some(under_way)) = (&part, &mut self.under_way) {
            under_way.ending = Ending::of(Err(fault));
        }
        part
    }

    /// Returns the connection to its pool, if the reply ended cleanly and both sides allow it.
    pub async fn release(mut self) {
        self.session.respect_keepalive();
        if let Some(lease) = self.lease.filter(|_| self.session.will_keepalive())
            && let Some(stream) = self.session.reuse().await
        {
            lease.give_back(stream);
        }
    }
}
