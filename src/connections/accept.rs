//! Binding of listening sockets, and the accept loop's error handling.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const BACKLOG: u32 = 4096;
/// The wait after a failed accept, during which file descriptors can become free.
const PAUSE: Duration = Duration::from_millis(100);
/// The most bytes that wait in the kernel for a client that does not read. The default is 4 MiB, at
/// which a few hundred such clients use up the host's memory for sockets.
const MAX_UNSENT_BYTES: u32 = 128 * 1024;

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
        set_connection_options(SockRef::from(&socket))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|cause| ListenError {
        key,
        address,
        cause,
    })
}

/// Sets the options that accepted connections inherit from `listener`.
pub fn set_connection_options(listener: SockRef) -> io::Result<()> {
    listener.set_tcp_nodelay(true)?;
    listener.set_keepalive(true)?;
    listener.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_kernel_holds_little_for_a_client_that_does_not_read() {
        let listener = bind("listen", ([127, 0, 0, 1], 0).into()).unwrap();
        let address = listener.local_addr().unwrap();
        let _client = TcpStream::connect(address).await.unwrap();
        let (connection, _) = accept(&listener).await;

        let mut sent = 0;
        while let Ok(count) = SockRef::from(&connection).send(&[0; 16 * 1024]) {
            sent += count;
        }
        assert!((1..1024 * 1024).contains(&sent), "{sent}");
    }
}
