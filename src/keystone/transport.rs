//! One HTTP exchange with one backend, on pingora's pooled client.

use http::header::{ACCEPT, CONNECTION, HOST, USER_AGENT};
use http::{Method, StatusCode};
use pingora::connectors::ConnectorOptions;
use pingora::connectors::http::v1::Connector;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;
use pingora::tls::{
    RootCertStore, load_ca_file_into_store, load_platform_certs_incl_env_into_store,
};
use pingora::upstreams::peer::HttpPeer;

use super::{Backend, Fault};
use crate::config::{self, ConfigError, Endpoint};

const POOL_SIZE: usize = 256;
const MAX_PROBE_BYTES: usize = 64 * 1024;

/// A whole reply from Keystone.
pub struct Reply {
    pub head: ResponseHeader,
    pub body: Vec<u8>,
}

pub struct Transport {
    connector: Connector,
    options: ConnectorOptions,
}

pub(super) struct Connection {
    session: HttpSession,
    pub was_pooled: bool,
}

impl Transport {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        let mut options = ConnectorOptions::new(POOL_SIZE);
        options.ca_file =
            checked_ca_file(config).map_err(|e| ConfigError::at("keystone.ca_file", e))?;
        Ok(Self {
            connector: Connector::new(Some(options.clone())),
            options,
        })
    }

    /// For the connector that forwards, so that it trusts the same roots.
    pub fn options(&self) -> ConnectorOptions {
        self.options.clone()
    }

    /// Gets `path` from one backend, on a connection of its own.
    pub async fn probe(&self, backend: &Backend, path: &str) -> Result<Reply, Fault> {
        let mut head =
            own_request(Method::GET, &backend.endpoint, path).or(Err(Fault::Unwritable))?;
        head.insert_header(CONNECTION, "close")
            .or(Err(Fault::Unwritable))?;
        let connection = self.connect(&backend.peer).await?;
        self.exchange(connection, &backend.peer, head, b"", MAX_PROBE_BYTES)
            .await
    }

    pub(super) async fn connect(&self, peer: &HttpPeer) -> Result<Connection, Fault> {
        let connected = self.connector.get_http_session(peer).await;
        let (mut session, was_pooled) = connected.map_err(|e| Fault::while_connecting(&e))?;
        session.read_timeout = peer.options.read_timeout;
        session.write_timeout = peer.options.write_timeout;
        Ok(Connection {
            session,
            was_pooled,
        })
    }

    pub(super) async fn exchange(
        &self,
        Connection { mut session, .. }: Connection,
        peer: &HttpPeer,
        head: RequestHeader,
        body: &[u8],
        max_reply_bytes: usize,
    ) -> Result<Reply, Fault> {
        let fault = |error: pingora::BError| Fault::while_connected(&error);
        session
            .write_request_header(Box::new(head))
            .await
            .map_err(fault)?;
        if !body.is_empty() {
            session.write_body(body).await.map_err(fault)?;
        }
        session.finish_body().await.map_err(fault)?;

        let mut head = session.read_resp_header_parts().await.map_err(fault)?;
        while head.status.is_informational() {
            if head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Err(Fault::Unreadable);
            }
            head = session.read_resp_header_parts().await.map_err(fault)?;
        }
        let mut body = Vec::new();
        while let Some(part) = session.read_body_ref().await.map_err(fault)? {
            if body.len() + part.len() > max_reply_bytes {
                return Err(Fault::TooLarge);
            }
            body.extend_from_slice(part);
        }
        self.connector
            .release_http_session(session, peer, None)
            .await;
        Ok(Reply { head: *head, body })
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
