//! Sends one request to one backend, with pingora's HTTP client.

use std::sync::Arc;

use http::Method;
use http::header::{ACCEPT, CONNECTION, HOST, USER_AGENT};
use pingora::connectors::{ConnectorOptions, TransportConnector};
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::tls::{
    RootCertStore, load_ca_file_into_store, load_platform_certs_incl_env_into_store,
};

use super::pool::Pool;
use super::{Backend, Call, Fault, Reply};
use crate::config::{self, ConfigError, Endpoint};

const MAX_PROBE_BYTES: usize = 64 * 1024;

pub struct Transport {
    connector: TransportConnector,
}

impl Transport {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        let ca_file =
            checked_ca_file(config).map_err(|e| ConfigError::at("keystone.ca_file", e))?;
        // Its own pool stays unused.
        let options = ConnectorOptions {
            ca_file,
            ..ConnectorOptions::new(1)
        };
        Ok(Self {
            connector: TransportConnector::new(Some(options)),
        })
    }

    /// Gets `path` on a connection of its own.
    pub async fn probe(&self, backend: &Backend, path: &str) -> Result<Reply, Fault> {
        let mut head =
            own_request(Method::GET, &backend.endpoint, path).or(Err(Fault::Unwritable))?;
        head.insert_header(CONNECTION, "close")?;
        self.send(backend, None, None, Box::new(head), Call::own(None))
            .await?
            .collect(MAX_PROBE_BYTES, None)
            .await
    }

    /// Sends a request on `pooled`, or else on a new connection. Either ends up in `pool`.
    pub(super) async fn send(
        &self,
        backend: &Backend,
        pooled: Option<Stream>,
        pool: Option<Arc<Pool>>,
        head: Box<RequestHeader>,
        call: Call<'_>,
    ) -> Result<Reply, Fault> {
        let stream = match pooled {
            Some(stream) => stream,
            // Boxed, so that its large future is not part of every request's.
            None => (Box::pin(self.connector.new_stream(&backend.peer)).await)
                .map_err(|error| Fault::while_connecting(&error))?,
        };
        let mut session = Box::new(HttpSession::new(stream));
        session.read_timeout = backend.peer.options.read_timeout;
        session.write_timeout = backend.peer.options.write_timeout;
        session.write_request_header(head).await?;
        // A server may refuse a body and close without reading it. Its reply is then still there.
        match session
            .write_body(call.body.unwrap_or_default())
            .await
            .map_err(Fault::from)
        {
            Ok(_) | Err(Fault::Interrupted) => Reply::begin(session, pool, call.memory).await,
            Err(fault) => Err(fault),
        }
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
    head.insert_header(HOST, &endpoint.authority)?;
    head.insert_header(ACCEPT, "application/json")?;
    head.insert_header(USER_AGENT, concat!("trustgate/", env!("CARGO_PKG_VERSION")))?;
    Ok(head)
}

/// Loads the roots once to find errors, on which pingora's connector would panic.
fn checked_ca_file(config: &config::Keystone) -> Result<Option<String>, String> {
    let mut roots = RootCertStore::empty();
    match &config.ca_file {
        Some(file) => {
            let problem = match load_ca_file_into_store(file, &mut roots) {
                Err(error) => error.root_cause().to_string(),
                Ok(()) if roots.is_empty() => "it holds no certificate".into(),
                Ok(()) => return Ok(Some(file.to_str().ok_or("expected a UTF-8 path")?.into())),
            };
            Err(format!(
                "{}: {}; expected CA certificates in PEM",
                file.display(),
                problem.trim()
            ))
        }
        None if config.urls.iter().any(|url| url.is_tls) => {
            match load_platform_certs_incl_env_into_store(&mut roots) {
                Ok(()) if !roots.is_empty() => Ok(None),
                _ => Err("is needed, as the system's CA certificates cannot be loaded".into()),
            }
        }
        // Plain HTTP needs no roots, and must work on a system that has none.
        None => Ok(Some("/dev/null".into())),
    }
}
