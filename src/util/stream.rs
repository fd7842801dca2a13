//! Adapters between pingora and the gateway's own client and backend streams.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use rustls::crypto::CryptoProvider;
use tokio::io::AsyncWrite;

/// Returns the rustls provider for both listeners and backends. pingora's default provider, ring,
/// takes twice as long for a handshake. Its key exchange is the post-quantum X25519MLKEM768 if the
/// peer has it, and otherwise P-384, X25519 or P-256.
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// Writes `buffer` to `stream` until the buffer is empty.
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

/// Implements the traits that pingora requires of a stream, apart from reading and writing. The
/// gateway uses none of them. The `Debug` output omits the buffers, which hold tokens.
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
