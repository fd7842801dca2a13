//! An HTTP/1 client's connection, as pingora gets to see it: one request at a time.
//!
//! Reads end at the admitted request's last byte, so a pipelined request stays here until its own
//! head has been checked. Writes have a timeout, and closing does not lose the last reply.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Buf, BytesMut};
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream,
    TimingDigest, UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep};

use crate::request::head::Body;

const BUFFER_BYTES: usize = 4096;
/// Closing with input unread sends a reset, which can destroy a reply that the client has not
/// read yet. So input is discarded for this long, or until the client closes.
const LINGER: Duration = Duration::from_millis(700);

pub struct ClientStream {
    stream: Stream,
    /// Read from the client and not yet given to pingora.
    pub input: BytesMut,
    /// What pingora may still read.
    body: Body,
    /// A reply's head, held back to share a packet and a system call with its body.
    held: BytesMut,
    holds_next_write: bool,
    send_timeout: Duration,
    /// Runs while a write is blocked.
    stall: Option<Pin<Box<Sleep>>>,
    linger: Option<Pin<Box<Sleep>>>,
}

impl ClientStream {
    pub fn new(stream: Stream, send_timeout: Duration) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            body: Body::Bytes(0),
            held: BytesMut::new(),
            holds_next_write: true,
            send_timeout,
            stall: None,
            linger: None,
        }
    }

    /// Reads more into `input` and gives the new bytes, or `None` if the client has left.
    pub async fn fill(&mut self) -> Option<&[u8]> {
        let before = self.input.len();
        self.input.reserve(BUFFER_BYTES);
        let count = self.stream.read_buf(&mut self.input).await.ok()?;
        (count > 0).then(|| &self.input[before..])
    }

    /// Takes a checked head out of `input`, and lets its body through.
    pub fn admit(&mut self, head_len: usize, body: Body) -> BytesMut {
        self.body = body;
        self.holds_next_write = true;
        self.input.split_to(head_len)
    }

    /// Whether the last request was read to its very end.
    pub fn is_between_requests(&self) -> bool {
        self.body == Body::Bytes(0)
    }

    /// Runs one step of writing, and fails it if the client has not read for too long.
    fn timed<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(outcome) = step(self, cx) {
            self.stall = None;
            return Poll::Ready(outcome);
        }
        let stall = self
            .stall
            .get_or_insert_with(|| Box::pin(sleep(self.send_timeout)));
        stall
            .as_mut()
            .poll(cx)
            .map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_release(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            let write = |this: &mut Self, cx: &mut Context<'_>| {
                Pin::new(&mut this.stream).poll_write(cx, &this.held)
            };
            match ready!(self.timed(cx, write))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.held.advance(written),
            }
        }
        // An idle connection keeps no buffer.
        self.held = BytesMut::new();
        Poll::Ready(Ok(()))
    }

    fn poll_discard_input(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut scratch = [0; BUFFER_BYTES];
        loop {
            let mut buffer = ReadBuf::new(&mut scratch);
            let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                return Poll::Ready(());
            }
        }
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
            // pingora reads past the body only to notice a hang-up, beside waiting for Keystone.
            Body::Bytes(0) => return Poll::Pending,
            Body::Bytes(left) => left,
            Body::Chunked => u64::MAX,
        };
        let before = buffer.filled().len();
        let mut source = AsyncReadExt::chain(&this.input[..], &mut this.stream).take(allowed);
        ready!(Pin::new(&mut source).poll_read(cx, buffer))?;
        let count = buffer.filled().len() - before;
        this.input.advance(count.min(this.input.len()));
        if let Body::Bytes(left) = &mut this.body {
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
        if std::mem::take(&mut this.holds_next_write) {
            this.held.reserve(BUFFER_BYTES);
            this.held.extend_from_slice(bytes);
            return Poll::Ready(Ok(bytes.len()));
        }
        if !this.held.is_empty() && this.held.len() + bytes.len() <= BUFFER_BYTES {
            this.held.extend_from_slice(bytes);
            // If the socket is full, the next write or flush waits for it.
            let _ = this.poll_release(cx)?;
            return Poll::Ready(Ok(bytes.len()));
        }
        ready!(this.poll_release(cx))?;
        this.timed(cx, |this, cx| {
            Pin::new(&mut this.stream).poll_write(cx, bytes)
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_release(cx))?;
        self.timed(cx, |this, cx| Pin::new(&mut this.stream).poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.linger.is_none() {
            ready!(self.as_mut().poll_flush(cx))?;
            ready!(self.timed(cx, |this, cx| Pin::new(&mut this.stream).poll_shutdown(cx)))?;
        }
        match self
            .linger
            .get_or_insert_with(|| Box::pin(sleep(LINGER)))
            .as_mut()
            .poll(cx)
        {
            Poll::Ready(()) => Poll::Ready(Ok(())),
            Poll::Pending => self.poll_discard_input(cx).map(Ok),
        }
    }
}

/// Leaves out the buffers, which hold tokens.
impl std::fmt::Debug for ClientStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ClientStream")
            .field("body", &self.body)
            .finish_non_exhaustive()
    }
}

// The rest of what pingora asks of a stream.

#[async_trait]
impl Shutdown for ClientStream {
    async fn shutdown(&mut self) {
        let _ = AsyncWriteExt::shutdown(self).await;
    }
}

impl UniqueID for ClientStream {
    fn id(&self) -> UniqueIDType {
        self.stream.id()
    }
}

impl GetSocketDigest for ClientStream {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        self.stream.get_socket_digest()
    }
}

impl GetTimingDigest for ClientStream {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for ClientStream {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl Ssl for ClientStream {}
impl Peek for ClientStream {}
