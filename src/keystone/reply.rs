//! A reply from Keystone, as far as it has been read.

use http::StatusCode;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::http::ResponseHeader;
use pingora::protocols::http::v1::client::HttpSession;

use super::Fault;
use super::pool::Lease;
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
}

impl Reply {
    /// Waits for the final head and the first of the body. Up to there, a failure can still get
    /// another backend or a proper error.
    pub(super) async fn begin(
        mut session: Box<HttpSession>,
        lease: Option<Lease>,
        memory: Option<&Claim>,
    ) -> Result<Self, Fault> {
        let head = loop {
            let head = session.read_resp_header_parts().await?;
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Err(Fault::Unreadable);
            } else if !head.status.is_informational() {
                break head;
            }
        };
        let mut reply = Self {
            head,
            body: Vec::new(),
            rest: Some(Rest { session, lease }),
        };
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
        self.whole(max_bytes, memory)
            .await?
            .ok_or(Fault::TooLarge)?;
        Ok(self)
    }

    /// The message of an error in Keystone's own shape, which no web server's page has.
    pub(super) fn keystones_error(&self) -> Option<String> {
        let body: serde_json::Value = serde_json::from_slice(&self.body).ok()?;
        let error = &body["error"];
        let is_keystones = error["code"] == self.head.status.as_u16() && error["title"].is_string();
        is_keystones.then_some(error["message"].as_str()?.to_owned())
    }

    pub(super) fn with_body(mut head: Box<ResponseHeader>, body: Vec<u8>) -> Result<Self, Fault> {
        head.remove_header(&TRANSFER_ENCODING);
        head.insert_header(CONTENT_LENGTH, body.len())?;
        Ok(Self {
            head,
            body,
            rest: None,
        })
    }
}

impl Rest {
    /// The next part, which may be empty, until the end.
    pub async fn next_part(&mut self) -> Result<Option<&[u8]>, Fault> {
        Ok(self.session.read_body_ref().await?)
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
