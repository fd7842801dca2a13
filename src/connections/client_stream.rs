//! A wrapper that shows pingora one HTTP/1 request at a time.
//!
//! Reads stop at the last byte of the current request, so a pipelined request stays buffered until
//! its own head has been validated. An idle connection holds no buffer.

use std::future::poll_fn;
use std::io;
use std::mem::{MaybeUninit, replace, take};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::request::head::Framing;
use crate::util::stream::poll_write_out;

const READ_BYTES: usize = 8 * 1024;
const USUAL_REPLY_BYTES: usize = 4 * 1024;
/// The size of one TLS record.
const MAX_UNSENT_BYTES: usize = 16 * 1024;

/// An HTTP/1 client's stream, with the input that pingora has not seen yet.
pub struct ClientStream {
    stream: Stream,
    /// Read from the client and not yet given to pingora.
    pub input: BytesMut,
    /// The part of the current body that pingora may still read.
    body: Framing,
    /// A reply's head, held back to share a packet and a system call with its body.
    unsent: BytesMut,
    next_write_is_head: bool,
}

crate::util::stream::pingora_stream!(ClientStream);

impl ClientStream {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            body: Framing::Length(0),
            unsent: BytesMut::new(),
            next_write_is_head: false,
        }
    }

    /// Reads more into `input` and returns the new bytes, or `None` if the client has closed.
    pub async fn fill(&mut self) -> Option<&[u8]> {
        let before = self.input.len();
        let read = poll_fn(|cx| {
            let mut scratch = [MaybeUninit::uninit(); READ_BYTES];
            let mut buffer = ReadBuf::uninit(&mut scratch);
            let read = Pin::new(&mut self.stream).poll_read(cx, &mut buffer);
            self.input.extend_from_slice(buffer.filled());
            read
        });
        read.await.ok()?;
        if self.input.len() == before {
            return None;
        }
        Some(&self.input[before..])
    }

    /// Removes a validated head from `input` and returns it. pingora may then read its body.
    pub fn admit(&mut self, head_len: usize, body: Framing) -> BytesMut {
        self.body = body;
        self.next_write_is_head = true;
        let rest = BytesMut::from(&self.input[head_len..]);
        self.input.truncate(head_len);
        replace(&mut self.input, rest)
    }

    /// Returns whether the last request was read completely.
    pub fn is_between_requests(&self) -> bool {
        self.body == Framing::Length(0)
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(poll_write_out(&mut self.stream, cx, &mut self.unsent))?;
        self.unsent = BytesMut::new();
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let allowed = match this.body {
            Framing::Length(left) => left,
            Framing::Unknown => u64::MAX,
        };
        let before = buffer.filled().len();
        let mut source = AsyncReadExt::chain(&this.input[..], &mut this.stream).take(allowed);
        ready!(Pin::new(&mut source).poll_read(cx, buffer))?;
        let count = buffer.filled().len() - before;
        this.input.advance(count.min(this.input.len()));
        if this.input.is_empty() {
            this.input = BytesMut::new();
        }
        if let Framing::Length(left) = &mut this.body {
            *left -= count as u64;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if take(&mut this.next_write_is_head) {
            this.unsent.reserve(USUAL_REPLY_BYTES);
            this.unsent.extend_from_slice(bytes);
            return Poll::Ready(Ok(bytes.len()));
        }
        if !this.unsent.is_empty() && this.unsent.len() + bytes.len() <= MAX_UNSENT_BYTES {
            this.unsent.extend_from_slice(bytes);
            // If the socket is full, the next write or flush waits for it.
            let _ = this.poll_send(cx)?;
            return Poll::Ready(Ok(bytes.len()));
        }
        ready!(this.poll_send(cx))?;
        Pin::new(&mut this.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
