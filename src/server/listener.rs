//! Accepts connections and hands each to its protocol's loop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use pingora::listeners::tls::Acceptor;
use pingora::protocols::l4::listener::Listener;
use pingora::protocols::l4::stream::Stream as TcpStream;
use pingora::protocols::{ALPN, Stream};
use pingora::server::ShutdownWatch;
use tokio::net::TcpSocket;
use tokio::time::{sleep, timeout};

use super::{Gateway, StartError, http1, http2};
use crate::telemetry::METRICS;

const BACKLOG: u32 = 4096;
/// Lets descriptors come free after a failed accept.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// For a request that was already on its way when the listener closed.
const LAST_CALL: Duration = Duration::from_millis(200);

/// Gives the listener and its real address, which differs from `address` for port 0.
pub fn bind(key: &'static str, address: SocketAddr) -> Result<(Listener, SocketAddr), StartError> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        // Accepted connections inherit both.
        socket.set_nodelay(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?.into(), bound))
    };
    listen().map_err(|cause| StartError::Listen {
        key,
        address,
        cause,
    })
}

pub async fn accept(listener: &Listener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok(stream) => return stream,
            Err(error) => {
                tracing::warn!(detail = %error, "cannot accept a connection");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

pub async fn serve(listener: Listener, gateway: Arc<Gateway>, mut closing: ShutdownWatch) {
    let acceptor = gateway
        .certificate
        .clone()
        .map(|certificate| Arc::new(certificate.acceptor()));
    loop {
        let stream = tokio::select! {
            stream = accept(&listener) => stream,
            _ = closing.wait_for(|closing| *closing) => return,
        };
        let (acceptor, gateway, closing) = (acceptor.clone(), gateway.clone(), closing.clone());
        tokio::spawn(async move {
            METRICS.connections.inc();
            serve_connection(stream, acceptor.as_deref(), &gateway, closing).await;
            METRICS.connections.dec();
        });
    }
}

async fn serve_connection(
    stream: TcpStream,
    acceptor: Option<&Acceptor>,
    gateway: &Gateway,
    mut closing: ShutdownWatch,
) {
    // The futures for TLS and HTTP/2 are boxed, or a plain connection would carry their size.
    let stream: Stream = match acceptor {
        None => Box::new(stream),
        Some(acceptor) => {
            let handshake = Box::pin(acceptor.tls_handshake(stream));
            match preamble(handshake, gateway, &mut closing).await {
                Some(stream) => Box::new(stream),
                None => return,
            }
        }
    };
    if stream.selected_alpn_proto() == Some(ALPN::H2) {
        Box::pin(http2::serve(stream, gateway, &mut closing)).await;
    } else {
        http1::serve(stream, gateway, &mut closing).await;
    }
}

/// Runs a handshake, for as long as a head may take and the gateway stays up.
pub async fn preamble<T>(
    handshake: impl Future<Output = pingora::Result<T>>,
    gateway: &Gateway,
    closing: &mut ShutdownWatch,
) -> Option<T> {
    tokio::select! {
        outcome = timeout(gateway.proxy.config.server.head_timeout, handshake) => outcome.ok()?.ok(),
        () = last_call(closing) => None,
    }
}

/// Ends when connections with no request under way are to be closed.
pub async fn last_call(closing: &mut ShutdownWatch) {
    drop(closing.wait_for(|closing| *closing).await);
    sleep(LAST_CALL).await;
}
