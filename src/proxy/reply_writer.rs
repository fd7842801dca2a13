//! Writing of replies to the client, both Keystone's and the gateway's own.

use std::pin::pin;

use pingora::http::ResponseHeader;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::downstream::{ClientGone, Downstream, Part, until_client_closes};
use crate::audit::{Logged, ReplySummary};
use crate::authz::{AuthorizedResponse, Remainder};
use crate::exchange::{Abort, Exchange, Findings, ParsedHead, method_of, request_line};
use crate::reply;
use crate::request::probe;
use crate::request::{Method, Rejection};

/// The number of parts, of up to 64 KiB each, that are read ahead of a slow client. That frees
/// Keystone's worker sooner. If memory is short, each part is written before the next is read.
const READ_AHEAD: u32 = 16;

/// Writes at most one reply for a request, and remembers its status.
pub struct ReplyWriter<'a, D> {
    pub client: &'a mut D,
    parsed: &'a ParsedHead,
    is_probe: bool,
    draining: &'a CancellationToken,
    sent: Option<ReplySummary>,
}

impl<'a, D: Downstream> ReplyWriter<'a, D> {
    pub fn new(client: &'a mut D, parsed: &'a ParsedHead, draining: &'a CancellationToken) -> Self {
        Self {
            client,
            parsed,
            is_probe: matches!(parsed, Ok(request) if request.head.headers.contains_key(&probe::REQUEST_HEADER)),
            draining,
            sent: None,
        }
    }

    /// Returns the head that the client got, if a reply has begun.
    pub fn sent(&self) -> Option<&ReplySummary> {
        self.sent.as_ref()
    }

    /// Streams Keystone's reply to the client.
    pub async fn forward(
        &mut self,
        response: Logged<AuthorizedResponse>,
        exchange: &Exchange<'_>,
        findings: &mut Findings,
    ) -> Result<(), Abort> {
        let (mut head, body, remainder) = response.into_inner().into_parts();
        reply::prepare_for_client(&mut head, &exchange.request.head.headers)
            .or(Err(Rejection::Internal))?;
        let has_body = self.write_head(head).await?;
        if !has_body {
            return Ok(());
        }
        match remainder {
            // Boxed, so that a rare and large future is not part of every request's.
            Some(remainder) => Box::pin(self.stream(body, remainder, exchange, findings)).await,
            None => Ok(self.client.write(&body, Part::Last).await?),
        }
    }

    /// Sends a reply that the gateway has generated.
    pub async fn send_local_reply(&mut self, head: Box<ResponseHeader>, body: &[u8]) {
        if let Ok(has_body) = self.write_head(head).await
            && has_body
        {
            // The rejection is logged whether or not the client receives it.
            let _ = self.client.write(body, Part::Last).await;
        }
    }

    /// Writes the head, and returns whether a body must follow.
    async fn write_head(&mut self, mut head: Box<ResponseHeader>) -> Result<bool, ClientGone> {
        if self.is_probe {
            head.insert_header(&probe::RESPONSE_HEADER, &probe::VALUE)
                .or(Err(ClientGone))?;
        }
        let is_head = method_of(self.parsed) == Method::Head;
        // The client may not agree that a reply to `head` has no body.
        if self.draining.is_cancelled() || (is_head && request_line(self.parsed).method != b"HEAD")
        {
            self.client.close_after_reply();
        }
        let sent = ReplySummary::of(&head);
        let has_body = !is_head && !matches!(head.status.as_u16(), 204 | 304);
        self.client.write_head(head, has_body).await?;
        self.sent = Some(sent);
        Ok(has_body)
    }

    async fn stream(
        &mut self,
        start: Vec<u8>,
        mut remainder: Remainder,
        exchange: &Exchange<'_>,
        findings: &mut Findings,
    ) -> Result<(), Abort> {
        let memory = exchange.memory;
        // Each part holds permits of this window until it has been written.
        let window = Semaphore::new(READ_AHEAD as usize);
        let (sender, mut parts) = mpsc::unbounded_channel();
        sender
            .send((start, window.acquire().await))
            .or(Err(ClientGone))?;
        let window = &window;
        let read = async move {
            loop {
                if !memory.may_buffer() {
                    drop(window.acquire_many(READ_AHEAD).await);
                }
                let permit = window.acquire().await;
                let Some(part) = remainder.next_part(exchange, findings).await? else {
                    return Ok::<_, Abort>(());
                };
                memory.grow(part.capacity())?;
                sender.send((part, permit)).or(Err(ClientGone))?;
            }
        };
        let write = async {
            while let Some((part, _permit)) =
                until_client_closes(self.client, pin!(parts.recv())).await?
            {
                self.client.write(&part, Part::NotLast).await?;
                memory.shrink(part.capacity())?;
            }
            Ok(())
        };
        tokio::try_join!(biased; write, read)?;
        Ok(self.client.write(&[], Part::Last).await?)
    }
}
