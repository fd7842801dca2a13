//! A single attempt to send a request to a backend, using pingora's TLS and HTTP/1 client.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use http::HeaderValue;
use http::header::CONNECTION;
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::protocols::tls::client::handshake;
use pingora::tls::{ClientConfig, RootCertStore};
use tokio::time::timeout;

use super::pool::Lease;
use super::stream::BackendStream;
use super::{Backend, Initiator, Reply, SendOptions, UpstreamError, loop_detection, tls_error};
use crate::config::{self, ConfigError};
use crate::util::stream::crypto_provider;

/// The size limit for replies to the gateway's own requests. It fits the catalog of a large cloud.
pub const MAX_INTERNAL_REPLY_BYTES: usize = 1024 * 1024;

/// Opens connections to backends and sends requests over them.
pub struct Transport {
    tls: ArcSwap<Tls>,
    connect_timeout: Duration,
    response_timeout: Duration,
}

struct Tls {
    roots: RootCertStore,
    config: ClientConfig,
}

/// Whether a request may use a pooled connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Reuse {
    Pooled,
    Never,
}

struct Connection {
    stream: Stream,
    /// Set if the connection may go into a pool afterwards.
    lease: Option<Lease>,
    was_idle: bool,
}

impl Transport {
    /// Creates a transport, and loads the CA certificates that `config` names.
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        Ok(Self {
            tls: ArcSwap::from_pointee(Tls::new(config.roots()?)),
            connect_timeout: config.connect_timeout,
            response_timeout: config.response_timeout,
        })
    }

    /// Replaces the trusted CA certificates, and returns whether they changed. rustls does not
    /// resume sessions that were verified against other roots.
    pub fn set_roots(&self, roots: RootCertStore) -> bool {
        if roots.roots == self.tls.load().roots.roots {
            return false;
        }
        self.tls.store(Arc::new(Tls::new(roots)));
        true
    }

    /// Sends one request to `backend`, without retries.
    pub async fn send(
        &self,
        backend: &Arc<Backend>,
        mut head: RequestHeader,
        options: SendOptions<'_>,
        reuse: Reuse,
    ) -> Result<Reply, UpstreamError> {
        loop_detection::mark(&mut head)?;
        if reuse == Reuse::Never {
            head.insert_header(CONNECTION, HeaderValue::from_static("close"))?;
        }
        let wait = backend.begin_waiting();
        let Connection {
            stream,
            lease,
            was_idle,
        } = self.connection(backend, options.initiator, reuse).await?;
        let mut session = Box::new(HttpSession::new(stream));
        session.read_timeout = Some(self.response_timeout);
        session.write_timeout = Some(self.response_timeout);

        let exchange = async {
            let method = head.method.clone();
            session.write_request_header(Box::new(head)).await?;
            // A server may refuse a body and close without reading it. Its reply is still there.
            match session
                .write_body(options.body)
                .await
                .map_err(UpstreamError::from)
            {
                Ok(_) | Err(UpstreamError::Interrupted) => {}
                Err(error) => return Err(error),
            }
            Reply::begin(backend, session, lease, options.initiator, &method).await
        };
        let reply = match exchange.await {
            Err(UpstreamError::Interrupted) if was_idle => return Err(UpstreamError::Stale),
            outcome => outcome?,
        };
        wait.answered();
        match options.initiator {
            Initiator::Gateway => reply.collect(MAX_INTERNAL_REPLY_BYTES).await,
            Initiator::Client { .. } => Ok(reply),
        }
    }

    async fn connection(
        &self,
        backend: &Backend,
        initiator: Initiator<'_>,
        reuse: Reuse,
    ) -> Result<Connection, UpstreamError> {
        let pool = match initiator {
            Initiator::Gateway => &backend.internal_pool,
            Initiator::Client { .. } => &backend.client_pool,
        };
        let mut lease = None;
        if reuse == Reuse::Pooled {
            if let Some((stream, lease)) = pool.take() {
                return Ok(Connection {
                    stream,
                    lease: Some(lease),
                    was_idle: true,
                });
            }
            lease = Some(pool.lease(Instant::now()));
        } else {
            // Under uWSGI an idle connection may hold the very worker that the new one needs.
            let has_closed_one = backend.client_pool.close_one();
            if !has_closed_one {
                backend.internal_pool.close_one();
            }
        }
        let Ok(stream) = timeout(self.connect_timeout, self.connect(backend)).await else {
            return Err(UpstreamError::Connect(
                "no answer within connect_timeout".into(),
            ));
        };
        Ok(Connection {
            stream: stream?,
            lease,
            was_idle: false,
        })
    }

    async fn connect(&self, backend: &Backend) -> Result<Stream, UpstreamError> {
        let stream = BackendStream::connect(&backend.address).await;
        let stream = stream.map_err(|error| UpstreamError::of_connect(&error, &backend.address))?;
        if !backend.endpoint.is_tls {
            return Ok(Box::new(stream));
        }
        let mut config = self.tls.load().config.clone();
        config.resumption = backend.tls_sessions.clone();
        let connector = Arc::new(config).into();
        // Boxed, so that its large future is not part of every request's.
        match Box::pin(handshake(&connector, &backend.endpoint.server_name, stream)).await {
            Ok(stream) => Ok(Box::new(stream)),
            // No HTTP has been sent or read yet, so the error holds no token.
            Err(error) => Err(tls_error::explain(&error.to_string())),
        }
    }
}

impl Tls {
    fn new(roots: RootCertStore) -> Self {
        let mut config = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .expect("the provider has TLS 1.2 and 1.3")
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".into()];
        Self { roots, config }
    }
}
