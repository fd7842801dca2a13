//! Sends one request to one backend, with pingora's TLS and HTTP client.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use http::header::{ACCEPT, CONNECTION, HOST, USER_AGENT};
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::protocols::tls::client::handshake;
use pingora::time::timeout;
use pingora::tls::{ClientConfig, RootCertStore, load_native_certs};

use super::link::Link;
use super::pool::Lease;
use super::{Backend, Call, Fault, Reply, TlsProblem};
use crate::config::{self, ConfigError, Endpoint, Pem};
use crate::stream::crypto_provider;

/// More than any health check or version document.
const MAX_PROBE_BYTES: usize = 1024 * 1024;

pub struct Transport {
    roots: Arc<RootCertStore>,
    connect_timeout: Duration,
    response_timeout: Duration,
}

impl Transport {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        Ok(Self {
            roots: Arc::new(roots(config).map_err(|e| ConfigError::at("keystone.ca_file", e))?),
            connect_timeout: config.connect_timeout,
            response_timeout: config.response_timeout,
        })
    }

    pub fn backend(&self, endpoint: &Endpoint, address: SocketAddr) -> Backend {
        let tls = endpoint.is_tls.then(|| {
            let mut config = ClientConfig::builder_with_provider(crypto_provider())
                .with_safe_default_protocol_versions()
                .expect("pingora's provider has TLS 1.2 and 1.3")
                .with_root_certificates(self.roots.clone())
                .with_no_client_auth();
            config.alpn_protocols = vec![b"http/1.1".into()];
            Arc::new(config).into()
        });
        Backend::new(endpoint.clone(), address, tls)
    }

    /// Gets `path` on a connection of its own.
    pub(super) async fn get(
        &self,
        backend: &Backend,
        path: &str,
        field: Option<(&'static str, &str)>,
    ) -> Result<Reply, Fault> {
        let mut head =
            own_request(Method::GET, &backend.endpoint, path).or(Err(Fault::Unwritable))?;
        if let Some((name, value)) = field {
            head.insert_header(name, value)?;
        }
        let reply = self
            .send(backend, None, None, head, Call::own(None))
            .await?;
        reply.collect(MAX_PROBE_BYTES, None).await
    }

    /// Sends a request on `pooled`, or else on a new connection. Without a lease that is closed.
    pub(super) async fn send(
        &self,
        backend: &Backend,
        pooled: Option<Stream>,
        lease: Option<Lease>,
        mut head: RequestHeader,
        call: Call<'_>,
    ) -> Result<Reply, Fault> {
        if lease.is_none() {
            head.insert_header(CONNECTION, http::HeaderValue::from_static("close"))?;
        }
        let stream = match pooled {
            Some(stream) => stream,
            None => (timeout(self.connect_timeout, connect(backend)).await)
                .map_err(|_| Fault::Connect("no answer within connect_timeout".into()))??,
        };
        let mut session = Box::new(HttpSession::new(stream));
        session.read_timeout = Some(self.response_timeout);
        session.write_timeout = Some(self.response_timeout);
        session.write_request_header(Box::new(head)).await?;
        // A server may refuse a body and close without reading it. Its reply is then still there.
        match session
            .write_body(call.body.unwrap_or_default())
            .await
            .map_err(Fault::from)
        {
            Ok(_) | Err(Fault::Interrupted) => Reply::begin(session, lease, call.memory).await,
            Err(fault) => Err(fault),
        }
    }
}

async fn connect(backend: &Backend) -> Result<Stream, Fault> {
    let link = Link::connect(backend.address).await;
    let link = link.map_err(|error| Fault::Connect(error.to_string().into()))?;
    let Some(tls) = &backend.tls else {
        return Ok(Box::new(link));
    };
    // Boxed, so that its large future is not part of every request's.
    match Box::pin(handshake(tls, &backend.endpoint.server_name, link)).await {
        Ok(stream) => Ok(Box::new(stream)),
        // No HTTP has been sent or read yet, so the error holds no token.
        Err(error) => Err(Fault::Tls(TlsProblem::of(&error.to_string()))),
    }
}

/// The head of a request that the gateway makes in its own name, for `path` under the prefix.
pub(super) fn own_request(
    method: Method,
    endpoint: &Endpoint,
    path: &str,
) -> pingora::Result<RequestHeader> {
    let mut head =
        RequestHeader::build(method, [&endpoint.prefix, path].concat().as_bytes(), None)?;
    head.insert_header(HOST, &endpoint.own_host)?;
    head.insert_header(ACCEPT, "application/json")?;
    head.insert_header(USER_AGENT, concat!("trustgate/", env!("CARGO_PKG_VERSION")))?;
    Ok(head)
}

fn roots(config: &config::Keystone) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = &config.ca_file {
        let unusable = |problem: &str| format!("{}: {problem}", file.display());
        let pem = Pem::read(file).map_err(|problem| unusable(&problem))?;
        roots.add_parsable_certificates(pem.certificates().map_err(unusable)?);
        if roots.is_empty() {
            return Err(unusable("none of its certificates can be read"));
        }
    // Plain HTTP needs no roots, and must work on a system that has none.
    } else if config.urls.iter().any(|url| url.is_tls) {
        roots.add_parsable_certificates(load_native_certs().unwrap_or_default());
        if roots.is_empty() {
            return Err("is needed, as the system's CA certificates cannot be loaded".into());
        }
    }
    Ok(roots)
}
