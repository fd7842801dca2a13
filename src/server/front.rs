//! What all connections share.

use std::time::Duration;

use bytes::Bytes;
use pingora::http::RequestHeader;
use tokio::time::timeout;

use super::connection::Connection;
use super::drain::Drain;
use crate::config;
use crate::gate::Inbound;
use crate::proxy::{Proxy, after};
use crate::request::forwarding::Origin;
use crate::request::head::Framing;

/// For a request that was already on its way when the listener closed.
const LAST_CALL: Duration = Duration::from_millis(200);

pub struct Front {
    pub settings: config::Server,
    pub proxy: Proxy,
    pub drain: Drain,
}

impl Front {
    pub fn inbound(
        &self,
        head: RequestHeader,
        target: Bytes,
        framing: Framing,
        connection: &Connection,
    ) -> Inbound {
        let (is_tls, proxies) = (self.settings.tls.is_some(), &self.settings.trusted_proxies);
        Inbound {
            origin: Origin::new(connection.peer, is_tls, &head.headers, proxies),
            head,
            target,
            framing,
            local: connection.local,
        }
    }

    /// Runs a handshake, for as long as a head may take and the gateway stays up.
    pub async fn preamble<T, E>(&self, handshake: impl Future<Output = Result<T, E>>) -> Option<T> {
        tokio::select! {
            outcome = timeout(self.settings.head_timeout, handshake) => outcome.ok()?.ok(),
            () = self.last_call() => None,
        }
    }

    /// Ends when connections with no request under way are to be closed.
    pub fn last_call(&self) -> impl Future<Output = ()> {
        after(&self.drain.closing, LAST_CALL)
    }
}
