//! Accepts clients' connections, and hands each to its protocol's loop.

use std::sync::Arc;
use std::time::Duration;

use pingora::listeners::tls::Acceptor;
use pingora::protocols::{ALPN, Stream};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::accept::accept;
use super::connection::{self, Connection};
use super::front::Front;
use super::socket::Socket;
use super::{http1, http2};
use crate::proxy::SHED_GRACE;
use crate::shares::Shares;
use crate::telemetry::METRICS;

/// So many shed connections at once get so long for a handshake, a request and its 503.
const FAREWELLS: usize = 64;
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Traffic {
    front: Front,
    acceptor: Option<Acceptor>,
    places: Arc<Shares>,
    memory: Arc<Shares>,
    farewells: Semaphore,
}

impl Traffic {
    pub fn new(
        front: Front,
        acceptor: Option<Acceptor>,
        memory: Arc<Shares>,
        connections: usize,
    ) -> Self {
        Self {
            places: Shares::new("connections", connections),
            front,
            acceptor,
            memory,
            farewells: Semaphore::new(FAREWELLS),
        }
    }

    /// Accepts until it is dropped. The connections go on.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let cost = (self.acceptor.as_ref()).map_or(connection::PLAIN, |_| connection::TLS);
        loop {
            let (tcp, addresses) = accept(&listener).await;
            let shed = self.front.drain.deadline.child_token();
            let connection = Arc::new(Connection::new(
                addresses,
                cost,
                &self.places,
                &self.memory,
                shed,
            ));
            let socket = Socket::new(tcp, connection.clone(), self.front.settings.send_timeout);
            let this = self.clone();
            self.front.drain.connections.spawn(async move {
                METRICS.connections.inc();
                tokio::select! {
                    biased;
                    _ = this.serve_connection(socket, &connection) => {}
                    () = this.farewell(&connection) => {}
                }
                METRICS.connections.dec();
            });
            // Those who give way free their memory only in their turn. Were a flood accepted faster
            // than it is served, that turn would come after thousands of others.
            yield_now().await;
        }
    }

    async fn serve_connection(&self, socket: Socket, connection: &Connection) -> Option<()> {
        // The futures for TLS and HTTP/2 are boxed, or a plain connection would carry their size.
        let stream: Stream = match &self.acceptor {
            None => Box::new(socket),
            Some(tls) => {
                let handshake = async { tls.tls_handshake(socket).await.map(Box::new) };
                Box::pin(self.front.preamble(handshake)).await?
            }
        };
        if stream.selected_alpn_proto() == Some(ALPN::H2) {
            Box::pin(http2::serve(stream, connection, &self.front)).await
        } else {
            http1::serve(stream, connection, &self.front).await
        }
    }

    /// Ends when a shed connection has had its time. It is outside the limits meanwhile.
    async fn farewell(&self, connection: &Connection) {
        connection.shed.cancelled().await;
        let place = self.farewells.try_acquire();
        sleep(if place.is_ok() {
            FAREWELL
        } else {
            2 * SHED_GRACE
        })
        .await;
    }
}

/// Raises the limit on descriptors, and divides them between connections from clients and to
/// Keystone. The rest are for the gateway's own calls: with none left, nobody could be accepted.
pub fn descriptor_limits(max_connections: usize) -> (usize, usize) {
    const MAX_RESERVE: usize = 8192;
    let descriptors = rlimit::increase_nofile_limit(u64::MAX).map_or(usize::MAX, |n| n as usize);
    let limit = descriptors - MAX_RESERVE.min(descriptors / 2);
    if limit < max_connections {
        tracing::warn!(limit, "too few file descriptors for server.max_connections");
    }
    let connections = limit.min(max_connections);
    (connections, (descriptors - connections) / 4 * 3)
}
