//! Eager reading of an HTTP/2 request body.
//!
//! Data that `h2` queues for a stream is not accounted, and can be much larger than it was on the
//! wire: a one-byte frame keeps a whole read buffer alive, and trailers are decoded. This module
//! copies the data into one buffer and drops the trailers.

use std::future::poll_fn;
use std::mem::take;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::RecvStream;

use crate::proxy::ClientGone;

/// The body of an HTTP/2 request.
pub struct IncomingBody {
    stream: RecvStream,
    /// This is bounded by the flow-control window, which is only released when the data is read.
    unread: Vec<u8>,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Open,
    Ended,
    Broken,
}

impl IncomingBody {
    pub fn new(stream: RecvStream) -> Self {
        Self {
            stream,
            unread: Vec::new(),
            state: State::Open,
        }
    }

    /// Moves all queued data out of `h2`. Call it wherever the request waits.
    pub fn drain(&mut self, cx: &mut Context<'_>) {
        while self.state == State::Open {
            match self.stream.poll_data(cx) {
                Poll::Pending => return,
                Poll::Ready(Some(Ok(data))) => self.unread.extend_from_slice(&data),
                Poll::Ready(Some(Err(_))) => self.state = State::Broken,
                Poll::Ready(None) => {
                    let _trailers = self.stream.poll_trailers(cx);
                    self.state = State::Ended;
                }
            }
        }
    }

    /// Returns the data received since the last call, or `None` at the end of the body.
    pub async fn read(&mut self) -> Result<Option<Bytes>, ClientGone> {
        let is_readable = poll_fn(|cx| {
            self.drain(cx);
            if self.state == State::Open && self.unread.is_empty() {
                return Poll::Pending;
            }
            Poll::Ready(())
        });
        is_readable.await;
        if self.state == State::Broken {
            return Err(ClientGone);
        }
        if self.unread.is_empty() {
            return Ok(None);
        }
        self.stream
            .flow_control()
            .release_capacity(self.unread.len())
            .or(Err(ClientGone))?;
        Ok(Some(take(&mut self.unread).into()))
    }
}
