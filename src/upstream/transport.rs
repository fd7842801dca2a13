//! Sends one request to one backend, with pingora's TLS and HTTP client.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderValue;
use http::header::CONNECTION;
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::protocols::tls::client::handshake;
use pingora::time::timeout;
use pingora::tls::{ClientConfig, RootCertStore};

use super::link::Link;
use super::{Backend, Call, Fault, Reply, tls_problem};
use crate::config::{self, ConfigError};
use crate::stream::crypto_provider;

/// For a reply that the gateway reads for itself: room for the catalog of a large cloud.
pub const MAX_OWN_REPLY_BYTES: usize = 1024 * 1024;

pub struct Transport {
    tls: ArcSwap<(RootCertStore, ClientConfig)>,
    connect_timeout: Duration,
    response_timeout: Duration,
}

impl Transport {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        Ok(Self {
            tls: ArcSwap::from_pointee(tls_config(config.roots()?)),
            connect_timeout: config.connect_timeout,
            response_timeout: config.response_timeout,
        })
    }

    /// Tells whether they are new. rustls resumes no session that other roots have verified.
    pub fn trust(&self, roots: RootCertStore) -> bool {
        let is_new = roots.roots != self.tls.load().0.roots;
        (is_new.then(|| self.tls.store(tls_config(roots).into()))).is_some()
    }

    pub async fn send(
        &self,
        backend: &Backend,
        mut head: RequestHeader,
        call: Call<'_>,
        may_pool: bool,
    ) -> Result<Reply, Fault> {
        let (_, memory) = call.client.unzip();
        let pool = memory.map_or(&backend.own_pool, |_| &backend.client_pool);
        let (pooled, lease) = may_pool.then(|| pool.take()).unzip();
        if !may_pool {
            let _ = backend.client_pool.close_one() || backend.own_pool.close_one();
            head.insert_header(CONNECTION, HeaderValue::from_static("close"))?;
        }
        let (stream, if_broken) = match pooled.flatten() {
            Some(stream) => (stream, Fault::Stale),
            None => {
                let stream = timeout(self.connect_timeout, self.connect(backend)).await;
                let late = |_| Fault::Connect("no answer within connect_timeout".into());
                (stream.map_err(late)??, Fault::Interrupted)
            }
        };
        let mut session = Box::new(HttpSession::new(stream));
        session.read_timeout = Some(self.response_timeout);
        session.write_timeout = Some(self.response_timeout);
        let exchange = async {
            let method = head.method.clone();
            session.write_request_header(Box::new(head)).await?;
            // A server may refuse a body and close without reading it. Its reply is still there.
            match session.write_body(call.body).await.map_err(Fault::from) {
                Err(fault) if fault != Fault::Interrupted => Err(fault),
                _ => Reply::begin(session, lease, memory, &method).await,
            }
        };
        match exchange.await {
            Ok(reply) if memory.is_none() => reply.collect(MAX_OWN_REPLY_BYTES, None).await,
            Err(Fault::Interrupted) => Err(if_broken),
            outcome => outcome,
        }
    }

    async fn connect(&self, backend: &Backend) -> Result<Stream, Fault> {
        let link = Link::connect(backend.address).await;
        let link = link.map_err(|error| Fault::Connect(error.to_string().into()))?;
        if !backend.endpoint.is_tls {
            return Ok(Box::new(link));
        }
        let mut tls = Arc::new(self.tls.load().1.clone());
        Arc::make_mut(&mut tls).resumption = backend.tls_sessions.clone();
        // Boxed, so that its large future is not part of every request's.
        match Box::pin(handshake(&tls.into(), &backend.endpoint.server_name, link)).await {
            Ok(stream) => Ok(Box::new(stream)),
            // No HTTP has been sent or read yet, so the error holds no token.
            Err(error) => Err(tls_problem::explain(&error.to_string())),
        }
    }
}

fn tls_config(roots: RootCertStore) -> (RootCertStore, ClientConfig) {
    let mut config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has TLS 1.2 and 1.3")
        .with_root_certificates(roots.clone())
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".into()];
    (roots, config)
}
