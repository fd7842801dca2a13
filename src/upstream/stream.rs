//! A buffered stream to a backend.

use std::io;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::sleep;
use tokio_util::either::Either;

use super::Address;
use crate::util::stream::poll_write_out;

const MAX_UNSENT_BYTES: usize = 8 * 1024;
/// The initial buffer size, which fits the head and body of a login.
const USUAL_BYTES: usize = 1024;
const RECONNECT_INTERVAL: Duration = Duration::from_millis(10);

/// A stream that holds writes back until the first read, so that a head and a small body leave
/// in one packet. That is safe because every request is followed by reading its reply.
pub struct BackendStream {
    socket: Either<TcpStream, UnixStream>,
    unsent: BytesMut,
}

crate::util::stream::pingora_stream!(BackendStream);

impl BackendStream {
    pub async fn connect(address: &Address) -> io::Result<Self> {
        let socket = match address {
            Address::Tcp(address) => Either::Left(TcpStream::connect(address).await?),
            Address::Unix(path) => Either::Right(connect_unix(path).await?),
        };
        Ok(Self {
            socket,
            unsent: BytesMut::with_capacity(USUAL_BYTES),
        })
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll_write_out(&mut self.socket, cx, &mut self.unsent)
    }
}

/// A Unix socket whose queue is full fails at once, where TCP would wait. So this waits, until its
/// caller's timeout.
async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                sleep(RECONNECT_INTERVAL).await
            }
            outcome => return outcome,
        }
    }
}

impl AsyncRead for BackendStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // If the backend has closed, the read gives its early reply or the end.
        if ready!(self.poll_send(cx)).is_err() {
            self.unsent.clear();
        }
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for BackendStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() + bytes.len() <= MAX_UNSENT_BYTES {
            self.unsent.extend_from_slice(bytes);
            return Poll::Ready(Ok(bytes.len()));
        }
        // Only a request that takes several writes could be held up by Nagle's algorithm.
        if let Either::Left(tcp) = &self.socket {
            tcp.set_nodelay(true)?;
        }
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
