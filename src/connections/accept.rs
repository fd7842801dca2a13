//! Binding of listening sockets, and the accept loop's error handling.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};

const BACKLOG: u32 = 4096;
/// The wait after a failed accept, during which file descriptors can become free.
const PAUSE: Duration = Duration::from_millis(100);

/// The error for an address that cannot be bound.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} ({key}): {cause}")]
pub struct ListenError {
    key: &'static str,
    address: SocketAddr,
    pub cause: io::Error,
}

/// Binds and listens on `address`. `key` is its name in the config file, for the error message.
pub fn bind(key: &'static str, address: SocketAddr) -> Result<TcpListener, ListenError> {
    let listen = || {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4(),
            SocketAddr::V6(_) => TcpSocket::new_v6(),
        }?;
        socket.set_reuseaddr(true)?;
        // Accepted connections inherit both.
        socket.set_nodelay(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|cause| ListenError {
        key,
        address,
        cause,
    })
}

/// The two ends of an accepted connection.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

/// Waits for the next connection. A failed accept is logged and retried.
pub async fn accept(listener: &TcpListener) -> (TcpStream, Addresses) {
    loop {
        match try_accept(listener).await {
            Ok(accepted) => return accepted,
            Err(error) => {
                tracing::warn!(detail = %error, "cannot accept a connection");
                tokio::time::sleep(PAUSE).await;
            }
        }
    }
}

async fn try_accept(listener: &TcpListener) -> io::Result<(TcpStream, Addresses)> {
    let (tcp, peer) = listener.accept().await?;
    let local = tcp.local_addr()?;
    Ok((tcp, Addresses { peer, local }))
}
