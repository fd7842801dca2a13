//! The accept loop, which passes each connection to the loop for its protocol.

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
use super::context::ServerContext;
use super::socket::Socket;
use super::{http1, http2};
use crate::limiter::FairLimiter;
use crate::proxy::SHED_GRACE;
use crate::telemetry::METRICS;

/// How long a shed connection gets for its handshake, a request and the 503.
const GRACE: Duration = Duration::from_secs(1);
/// The limit on connections in their grace period, during which they are not accounted.
const MAX_IN_GRACE: usize = 64;

/// Accepts client connections and enforces the connection limit.
pub struct Listener {
    context: ServerContext,
    acceptor: Option<Acceptor>,
    slots: Arc<FairLimiter>,
    memory: Arc<FairLimiter>,
    in_grace: Semaphore,
}

impl Listener {
    /// Creates a listener that allows `connections` open connections.
    pub fn new(
        context: ServerContext,
        acceptor: Option<Acceptor>,
        memory: Arc<FairLimiter>,
        connections: usize,
    ) -> Self {
        Self {
            slots: FairLimiter::new("connections", connections),
            context,
            acceptor,
            memory,
            in_grace: Semaphore::new(MAX_IN_GRACE),
        }
    }

    /// Accepts connections until the future is dropped. Accepted connections keep running.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let cost = match self.acceptor {
            Some(_) => connection::TLS,
            None => connection::PLAIN,
        };
        loop {
            let (tcp, addresses) = accept(&listener).await;
            let (reader, writer) = tcp.into_split();
            let shed = self.context.shutdown.deadline.child_token();
            let connection = Arc::new(Connection::new(
                addresses,
                writer,
                cost,
                &self.slots,
                &self.memory,
                shed,
            ));
            let socket = Socket::new(
                reader,
                connection.clone(),
                self.context.settings.send_timeout,
            );
            let this = self.clone();
            self.context.shutdown.connections.spawn(async move {
                METRICS.connections.inc();
                tokio::select! {
                    biased;
                    () = this.serve_connection(socket, &connection) => {}
                    () = this.shed_deadline(&connection) => {}
                }
                METRICS.connections.dec();
            });
            // A shed connection frees its memory only when its task runs. Yielding keeps a flood of
            // new connections from delaying that.
            yield_now().await;
        }
    }

    async fn serve_connection(&self, socket: Socket, connection: &Connection) {
        // The futures for TLS and HTTP/2 are boxed, or a plain connection would carry their size.
        let stream: Stream = match &self.acceptor {
            None => Box::new(socket),
            Some(tls) => {
                let handshake = async { tls.tls_handshake(socket).await.map(Box::new) };
                let handshake = self
                    .context
                    .with_handshake_timeout("TLS", connection, handshake);
                match Box::pin(handshake).await {
                    Some(stream) => stream,
                    None => return,
                }
            }
        };
        if stream.selected_alpn_proto() == Some(ALPN::H2) {
            Box::pin(http2::serve(stream, connection, &self.context)).await
        } else {
            http1::serve(stream, connection, &self.context).await
        }
    }

    /// Completes when the connection has been shed and its grace period is over.
    async fn shed_deadline(&self, connection: &Connection) {
        connection.shed.cancelled().await;
        match self.in_grace.try_acquire() {
            Ok(_slot) => sleep(GRACE).await,
            Err(_) => sleep(2 * SHED_GRACE).await,
        }
    }
}
