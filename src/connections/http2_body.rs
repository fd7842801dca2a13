//! Takes a request's body out of `h2` as it comes, whether or not it is wanted yet.
//!
//! What `h2` queues for a stream is in nobody's share of the memory, and can be far larger than it
//! was on the wire: a frame of one byte keeps a whole read buffer alive, and trailers are decoded.
//! Here the bytes are copied together, and the trailers are dropped.

use std::future::poll_fn;
use std::mem::take;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::RecvStream;

use crate::proxy::Gone;

pub struct IncomingBody {
    stream: RecvStream,
    /// No more than the stream's window, which opens again only when this is read.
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

    /// Call it wherever the request waits. The task is woken when more comes.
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

    /// All that has come since the last call, until the end.
    pub async fn read(&mut self) -> Result<Option<Bytes>, Gone> {
        let has_news = poll_fn(|cx| {
            self.drain(cx);
            if self.state == State::Open && self.unread.is_empty() {
                return Poll::Pending;
            }
            Poll::Ready(())
        });
        has_news.await;
        if self.state == State::Broken {
            return Err(Gone);
        }
        if self.unread.is_empty() {
            return Ok(None);
        }
        self.stream
            .flow_control()
            .release_capacity(self.unread.len())
            .or(Err(Gone))?;
        Ok(Some(take(&mut self.unread).into()))
    }
}
