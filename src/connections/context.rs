//! The state that all connections share.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use pingora::http::RequestHeader;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::debug;

use super::connection::Connection;
use crate::config;
use crate::exchange::InboundRequest;
use crate::proxy::{Proxy, after};
use crate::request::Method;
use crate::request::forwarding::{ClientInfo, Scheme};
use crate::request::head::Framing;

/// Idle connections stay open this much longer, for a request that is already on its way.
const CLOSING_GRACE: Duration = Duration::from_millis(200);

/// The settings, the proxy and the shutdown signals that every connection needs.
pub struct ServerContext {
    pub settings: config::Server,
    pub proxy: Proxy,
    pub shutdown: Shutdown,
}

/// The signals for the stages of a graceful shutdown, in order, and the work that it waits for.
#[derive(Clone, Default)]
pub struct Shutdown {
    /// `/readyz` fails, and each reply closes its connection.
    pub draining: CancellationToken,
    /// Idle connections close.
    pub closing: CancellationToken,
    /// The remaining requests are answered with 503 and logged.
    pub deadline: CancellationToken,
    pub connections: TaskTracker,
    /// The requests that are waiting for Keystone, as opposed to waiting for their clients.
    pub calls: TaskTracker,
}

impl ServerContext {
    /// Combines a parsed head with the details of its connection.
    pub fn inbound_request(
        &self,
        head: RequestHeader,
        target: Bytes,
        framing: Framing,
        connection: &Connection,
    ) -> InboundRequest {
        let scheme = match self.settings.tls {
            Some(_) => Scheme::Https,
            None => Scheme::Http,
        };
        let proxies = &self.settings.trusted_proxies;
        let client_info = ClientInfo::new(connection.peer, scheme, &head.headers, proxies);
        InboundRequest {
            client_info,
            client_text: client_info.client.to_string(),
            method: Method::parse(head.method.as_str()),
            head,
            target,
            framing,
            local: connection.local,
        }
    }

    /// Runs a TLS or HTTP/2 handshake. Returns `None` on failure, on timeout or at shutdown.
    pub async fn with_handshake_timeout<T, E: Display>(
        &self,
        protocol: &str,
        connection: &Connection,
        handshake: impl Future<Output = Result<T, E>>,
    ) -> Option<T> {
        let outcome = tokio::select! {
            outcome = timeout(self.settings.head_timeout, handshake) => outcome,
            () = self.closing() => return None,
        };
        let client = connection.peer;
        match outcome {
            Ok(Ok(value)) => return Some(value),
            Ok(Err(error)) => debug!(%client, protocol, detail = %error, "a handshake has failed"),
            Err(_) => debug!(%client, protocol, "a handshake has timed out"),
        }
        None
    }

    /// Completes when idle connections must be closed.
    pub fn closing(&self) -> impl Future<Output = ()> {
        after(&self.shutdown.closing, CLOSING_GRACE)
    }
}
