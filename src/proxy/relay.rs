//! Writes a reply to the client, whether it is Keystone's or the gateway's own.

use std::pin::pin;

use http::{HeaderValue, StatusCode};
use pingora::http::ResponseHeader;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::downstream::{Arrival, Downstream, Gone, Part, request_line, while_client_waits};
use crate::gate::Stop;
use crate::limiter::Allocation;
use crate::reply::{self, REQUEST_ID};
use crate::request::Rejection;
use crate::request::probe;
use crate::upstream::{BodyStream, Reply};

/// Parts of up to 64 KiB that are read ahead of a slow client, which frees Keystone's worker.
const READ_AHEAD: usize = 16;

pub struct Relay<'a, D> {
    pub client: &'a mut D,
    method: &'a [u8],
    is_probe: bool,
    draining: &'a CancellationToken,
    sent: Option<Sent>,
}

/// The head that the client got.
pub struct Sent {
    pub status: StatusCode,
    pub request_id: Option<HeaderValue>,
}

impl<'a, D: Downstream> Relay<'a, D> {
    pub fn new(client: &'a mut D, arrival: &'a Arrival, draining: &'a CancellationToken) -> Self {
        Self {
            client,
            method: request_line(arrival).method,
            is_probe: matches!(arrival, Ok(request) if request.head.headers.contains_key(&probe::REQUEST_HEADER)),
            draining,
            sent: None,
        }
    }

    pub fn sent(&self) -> Option<&Sent> {
        self.sent.as_ref()
    }

    /// Passes Keystone's reply on as it comes.
    pub async fn pass(&mut self, reply: Reply, memory: &Allocation) -> Result<(), Stop> {
        let Reply {
            mut head,
            body,
            remaining,
            ..
        } = reply;
        reply::adapt(&mut head).or(Err(Rejection::Internal))?;
        let has_body = self.begin(head).await?;
        if !has_body {
            return Ok(());
        }
        match remaining {
            // Boxed, so that a rare and large future is not part of every request's.
            Some(remaining) => Box::pin(self.stream(body, remaining, memory)).await,
            None => Ok(self.client.write(&body, Part::Last).await?),
        }
    }

    /// Gives the reply for a request that has left its path, unless another has begun.
    pub async fn answer(&mut self, answer: Option<(Box<ResponseHeader>, &[u8])>) {
        if self.sent.is_some() {
            return;
        }
        if let Some((head, body)) = answer
            && let Ok(has_body) = self.begin(head).await
            && has_body
        {
            // The log line has the refusal, whether or not the client stays for it.
            let _ = self.client.write(body, Part::Last).await;
        }
    }

    /// Writes the head, and tells whether a body is to follow.
    async fn begin(&mut self, mut head: Box<ResponseHeader>) -> Result<bool, Gone> {
        if self.is_probe {
            head.insert_header(&probe::RESPONSE_HEADER, &probe::VALUE)
                .or(Err(Gone))?;
        }
        let is_head = self.method.eq_ignore_ascii_case(b"HEAD");
        // The client may not agree that a reply to `head` has no body.
        if self.draining.is_cancelled() || (is_head && self.method != b"HEAD") {
            self.client.close_after_reply();
        }
        let sent = Sent {
            status: head.status,
            request_id: head.headers.get(&REQUEST_ID).cloned(),
        };
        let has_body = !is_head && !matches!(sent.status.as_u16(), 204 | 304);
        self.client.write_head(head, has_body).await?;
        self.sent = Some(sent);
        Ok(has_body)
    }

    async fn stream(
        &mut self,
        start: Vec<u8>,
        mut remaining: BodyStream,
        memory: &Allocation,
    ) -> Result<(), Stop> {
        let (sender, mut parts) = mpsc::channel(READ_AHEAD);
        let read = async move {
            while let Some(part) = remaining.next_part().await? {
                memory.grow(part.len())?;
                sender.send(part.to_vec()).await.or(Err(Gone))?;
            }
            remaining.release().await;
            Ok::<_, Stop>(())
        };
        let write = async {
            self.client.write(&start, Part::NotLast).await?;
            while let Some(part) = while_client_waits(self.client, pin!(parts.recv())).await? {
                self.client.write(&part, Part::NotLast).await?;
                memory.shrink(part.len())?;
            }
            Ok(())
        };
        tokio::try_join!(biased; write, read)?;
        Ok(self.client.write(&[], Part::Last).await?)
    }
}
