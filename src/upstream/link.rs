//! A TCP connection to a backend. A request is always followed by waiting for its reply, so what is
//! written goes out when reading begins: a head and a small body leave in one packet.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::util::stream::poll_write_out;

const MAX_UNSENT_BYTES: usize = 8 * 1024;
/// A log-in's head and body.
const USUAL_BYTES: usize = 1024;

pub struct Link {
    tcp: TcpStream,
    unsent: BytesMut,
}

crate::util::stream::pingora_stream!(Link);

impl Link {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            tcp: TcpStream::connect(address).await?,
            unsent: BytesMut::with_capacity(USUAL_BYTES),
        })
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll_write_out(&mut self.tcp, cx, &mut self.unsent)
    }
}

impl AsyncRead for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // If the backend has closed, the read gives its early reply or the end.
        if ready!(self.poll_send(cx)).is_err() {
            self.unsent.clear();
        }
        Pin::new(&mut self.tcp).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Link {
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
        self.tcp.set_nodelay(true)?;
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.tcp).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
