//! What all connections share: the settings, the proxy, and the signals of a shutdown.

use std::time::Duration;

use bytes::Bytes;
use pingora::http::RequestHeader;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::Connection;
use crate::config;
use crate::gate::Inbound;
use crate::proxy::{Proxy, after};
use crate::request::forwarding::{ClientInfo, Scheme};
use crate::request::head::Framing;

/// Lets a request arrive that was already on its way when the listener closed.
const CLOSING_GRACE: Duration = Duration::from_millis(200);

pub struct Front {
    pub settings: config::Server,
    pub proxy: Proxy,
    pub shutdown: Shutdown,
}

/// The stages of a shutdown, in the order in which they are reached, and what it waits for.
#[derive(Clone, Default)]
pub struct Shutdown {
    /// From here on `/readyz` fails, and each reply closes its connection.
    pub draining: CancellationToken,
    /// Idle connections close.
    pub closing: CancellationToken,
    /// The requests that are left get 503, and so their log lines.
    pub deadline: CancellationToken,
    pub connections: TaskTracker,
    /// The requests that wait for Keystone, and not for their clients.
    pub calls: TaskTracker,
}

impl Front {
    pub fn inbound(
        &self,
        head: RequestHeader,
        target: Bytes,
        framing: Framing,
        connection: &Connection,
    ) -> Inbound {
        let scheme = match self.settings.tls {
            Some(_) => Scheme::Https,
            None => Scheme::Http,
        };
        let proxies = &self.settings.trusted_proxies;
        Inbound {
            client_info: ClientInfo::new(connection.peer, scheme, &head.headers, proxies),
            head,
            target,
            framing,
            local: connection.local,
        }
    }

    /// Runs a handshake, for as long as a head may take and the gateway stays up.
    pub async fn limit_handshake<T, E>(
        &self,
        handshake: impl Future<Output = Result<T, E>>,
    ) -> Option<T> {
        tokio::select! {
            outcome = timeout(self.settings.head_timeout, handshake) => outcome.ok()?.ok(),
            () = self.closing() => None,
        }
    }

    /// Ends when connections with no request under way are to be closed.
    pub fn closing(&self) -> impl Future<Output = ()> {
        after(&self.shutdown.closing, CLOSING_GRACE)
    }
}
