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
use crate::limiter::FairLimiter;
use crate::proxy::SHED_GRACE;
use crate::telemetry::METRICS;

/// A shed connection gets this long for a handshake, a request and its 503.
const GRACE: Duration = Duration::from_secs(1);
/// They are outside the limits meanwhile, so only so many at once get that.
const MAX_IN_GRACE: usize = 64;

pub struct Traffic {
    front: Front,
    acceptor: Option<Acceptor>,
    slots: Arc<FairLimiter>,
    memory: Arc<FairLimiter>,
    in_grace: Semaphore,
}

impl Traffic {
    pub fn new(
        front: Front,
        acceptor: Option<Acceptor>,
        memory: Arc<FairLimiter>,
        connections: usize,
    ) -> Self {
        Self {
            slots: FairLimiter::new("connections", connections),
            front,
            acceptor,
            memory,
            in_grace: Semaphore::new(MAX_IN_GRACE),
        }
    }

    /// Accepts until it is dropped. The connections go on.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let cost = match self.acceptor {
            Some(_) => connection::TLS,
            None => connection::PLAIN,
        };
        loop {
            let (tcp, addresses) = accept(&listener).await;
            let shed = self.front.shutdown.deadline.child_token();
            let connection = Arc::new(Connection::new(
                addresses,
                cost,
                &self.slots,
                &self.memory,
                shed,
            ));
            let socket = Socket::new(tcp, connection.clone(), self.front.settings.send_timeout);
            let this = self.clone();
            self.front.shutdown.connections.spawn(async move {
                METRICS.connections.inc();
                tokio::select! {
                    biased;
                    () = this.serve_connection(socket, &connection) => {}
                    () = this.end_of_grace(&connection) => {}
                }
                METRICS.connections.dec();
            });
            // Those who give way free their memory only in their turn. Were a flood accepted faster
            // than it is served, that turn would come after thousands of others.
            yield_now().await;
        }
    }

    async fn serve_connection(&self, socket: Socket, connection: &Connection) {
        // The futures for TLS and HTTP/2 are boxed, or a plain connection would carry their size.
        let stream: Stream = match &self.acceptor {
            None => Box::new(socket),
            Some(tls) => {
                let handshake = async { tls.tls_handshake(socket).await.map(Box::new) };
                match Box::pin(self.front.limit_handshake(handshake)).await {
                    Some(stream) => stream,
                    None => return,
                }
            }
        };
        if stream.selected_alpn_proto() == Some(ALPN::H2) {
            Box::pin(http2::serve(stream, connection, &self.front)).await
        } else {
            http1::serve(stream, connection, &self.front).await
        }
    }

    /// Ends when the connection has been shed, and has had its time to get a 503.
    async fn end_of_grace(&self, connection: &Connection) {
        connection.shed.cancelled().await;
        match self.in_grace.try_acquire() {
            Ok(_slot) => sleep(GRACE).await,
            Err(_) => sleep(2 * SHED_GRACE).await,
        }
    }
}
