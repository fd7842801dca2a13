//! Glue between pingora and the gateway's own streams, to clients and to Keystone.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use rustls::crypto::CryptoProvider;
use tokio::io::AsyncWrite;

/// The cryptography of both sides. pingora's own default, ring, takes twice as long over a handshake.
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// Writes until `buffer` is empty.
pub fn poll_write_out(
    stream: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    buffer: &mut BytesMut,
) -> Poll<io::Result<()>> {
    while !buffer.is_empty() {
        match ready!(Pin::new(&mut *stream).poll_write(cx, buffer))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => buffer.advance(written),
        }
    }
    Poll::Ready(Ok(()))
}

/// Implements what pingora asks of a stream besides reading and writing. The gateway uses none of
/// it, and the `Debug` output leaves out the buffers, which hold tokens.
macro_rules! pingora_stream {
    ($stream:ty) => {
        const _: () = {
            use std::sync::Arc;

            use pingora::protocols::{self as io, raw_connect::ProxyDigest};

            #[async_trait::async_trait]
            impl io::Shutdown for $stream {
                async fn shutdown(&mut self) {
                    let _ = tokio::io::AsyncWriteExt::shutdown(self).await;
                }
            }

            impl io::UniqueID for $stream {
                fn id(&self) -> io::UniqueIDType {
                    0
                }
            }

            impl io::GetSocketDigest for $stream {
                fn get_socket_digest(&self) -> Option<Arc<io::SocketDigest>> {
                    None
                }
            }

            impl io::GetTimingDigest for $stream {
                fn get_timing_digest(&self) -> Vec<Option<io::TimingDigest>> {
                    Vec::new()
                }
            }

            impl io::GetProxyDigest for $stream {
                fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
                    None
                }
            }

            impl io::Ssl for $stream {}
            impl io::Peek for $stream {}

            impl std::fmt::Debug for $stream {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.write_str(stringify!($stream))
                }
            }
        };
    };
}

pub(crate) use pingora_stream;
