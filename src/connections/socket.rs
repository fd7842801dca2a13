//! The TCP socket of a client connection, below TLS and HTTP.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::time::{Sleep, sleep};

use super::connection::Connection;

/// How long input is discarded before the socket closes. Closing with unread input sends a reset,
/// which can discard a reply that the client has not read yet.
const LINGER: Duration = Duration::from_millis(700);

/// A TCP stream with accounted reads, a write timeout and a lingering close.
pub struct Socket {
    /// The other half is in `connection`, where a request can watch it for a reset.
    reader: OwnedReadHalf,
    connection: Arc<Connection>,
    send_timeout: Duration,
    /// The write timeout, which runs while a write is blocked.
    stall: Option<Pin<Box<Sleep>>>,
    linger: Option<Pin<Box<Sleep>>>,
}

crate::util::stream::pingora_stream!(Socket);

impl Socket {
    pub fn new(reader: OwnedReadHalf, connection: Arc<Connection>, send_timeout: Duration) -> Self {
        Self {
            reader,
            connection,
            send_timeout,
            stall: None,
            linger: None,
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.connection.may_read() {
            // No waker is needed: the connection's task ends when its grace period does.
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buffer))?;
        self.connection.add_input(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let written = poll_write_to(this.reader.as_ref(), cx, parts);
        if written.is_ready() {
            if this.stall.take().is_some() {
                this.connection.clear_write_blocked();
            }
            return written;
        }
        if this.stall.is_none() {
            this.connection.set_write_blocked();
        }
        let stall = this
            .stall
            .get_or_insert_with(|| Box::pin(sleep(this.send_timeout)));
        ready!(stall.as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.linger.is_none() {
            SockRef::from(this.reader.as_ref()).shutdown(Shutdown::Write)?;
        }
        let linger = this.linger.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        let mut scratch = [MaybeUninit::uninit(); 16 * 1024];
        while linger.as_mut().poll(cx).is_pending() {
            let mut buffer = ReadBuf::uninit(&mut scratch);
            let read = ready!(Pin::new(&mut this.reader).poll_read(cx, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

fn poll_write_to(
    tcp: &TcpStream,
    cx: &mut Context<'_>,
    parts: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    loop {
        ready!(tcp.poll_write_ready(cx))?;
        let written = match parts {
            // `send` takes a shorter way through the kernel than `writev`.
            [bytes] => tcp.try_write(bytes),
            _ => tcp.try_write_vectored(parts),
        };
        match written {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            written => return Poll::Ready(written),
        }
    }
}
