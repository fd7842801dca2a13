//! A reply on its way from Keystone.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use pingora::http::ResponseHeader;
use pingora::protocols::http::v1::client::HttpSession;

use super::Fault;
use super::pool::Pool;

/// A whole reply.
pub struct Reply {
    pub head: Box<ResponseHeader>,
    pub body: Vec<u8>,
}

/// A reply whose head has come.
pub struct Incoming {
    pub head: Box<ResponseHeader>,
    pub body: Body,
}

/// Dropping it closes the connection. [`Body::release`] keeps it.
pub struct Body {
    session: Box<HttpSession>,
    pool: Option<Arc<Pool>>,
}

impl Incoming {
    /// Waits for the final head of the reply to the request that `session` has sent.
    pub(super) async fn read(
        mut session: Box<HttpSession>,
        pool: Option<Arc<Pool>>,
    ) -> Result<Self, Fault> {
        loop {
            let head = session.read_resp_header_parts().await?;
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Err(Fault::Unreadable);
            } else if !head.status.is_informational() {
                return Ok(Self {
                    head,
                    body: Body { session, pool },
                });
            }
        }
    }

    pub(super) async fn collect(mut self, max_bytes: usize) -> Result<Reply, Fault> {
        let mut body = Vec::new();
        while let Some(part) = self.body.session.read_body_ref().await? {
            if body.len() + part.len() > max_bytes {
                return Err(Fault::TooLarge);
            }
            body.extend_from_slice(part);
        }
        self.body.release().await;
        Ok(Reply {
            head: self.head,
            body,
        })
    }
}

impl Body {
    pub fn is_done(&mut self) -> bool {
        self.session.is_body_done()
    }

    /// The next part, which may be empty.
    pub async fn next_part(&mut self) -> Result<Bytes, Fault> {
        Ok(self.session.read_body_bytes().await?.unwrap_or_default())
    }

    /// Returns the connection to the pool, if the reply ended cleanly and both sides allow it.
    pub async fn release(mut self) {
        self.session.respect_keepalive();
        if let Some((pool, stream)) = self.pool.zip(self.session.reuse().await) {
            pool.put(stream);
        }
    }
}
