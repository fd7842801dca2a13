//! Forwards a request that has no body and no effect, which is most of Keystone's traffic.
//!
//! With nothing to send while the reply comes, it needs none of the channels of pingora's duplex
//! forwarding, and it can be sent again if a pooled connection fails.

use http::HeaderValue;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::exchange::Exchange;
use super::failure::error_of;
use super::{Proxy, upstream};
use crate::keystone::Incoming;

impl Proxy {
    pub(super) async fn relay(
        &self,
        session: &mut ServerSession,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let Exchange {
            attempts,
            verdict,
            origin,
            ..
        } = exchange;
        let request = |_: &_| {
            let mut head = session.req_header().clone();
            upstream::prepare(&mut head, session, verdict.route(), origin)?;
            Ok(head)
        };
        let Incoming { mut head, mut body } = self
            .keystone
            .open(attempts, request, b"")
            .await
            .map_err(error_of)?;

        if !body.is_done() && is_delimited_by_close(&head) {
            // Lets the client keep its connection, and tell a whole reply from a broken one.
            head.insert_header(TRANSFER_ENCODING, HeaderValue::from_static("chunked"))?;
        }
        // Until the head is written, a failure can still get a proper error.
        let mut part = body.next_part().await.map_err(error_of)?;
        self.finish_head(session, &mut head, exchange)?;

        session.write_response_header(head).await?;
        while !body.is_done() {
            session.write_response_body(part, false).await?;
            part = body.next_part().await.map_err(error_of)?;
        }
        body.release().await;
        session.write_response_body(part, true).await
    }
}

fn is_delimited_by_close(head: &ResponseHeader) -> bool {
    !head.headers.contains_key(CONTENT_LENGTH) && !head.headers.contains_key(TRANSFER_ENCODING)
}
