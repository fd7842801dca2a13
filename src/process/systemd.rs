//! systemd's socket activation and readiness notification. Both do nothing without systemd.

use std::io;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use listenfd::ListenFd;
use socket2::SockRef;

use crate::connections::set_connection_options;

/// Returns the listening sockets that systemd has passed. It changes the environment, so call it
/// before starting a second thread.
pub fn activated_listeners() -> io::Result<Vec<TcpListener>> {
    let mut activated = ListenFd::from_env();
    let count = activated.len();
    let take = |index| {
        let listener = activated.take_tcp_listener(index)?;
        let listener = listener.ok_or(io::ErrorKind::NotFound)?;
        if !SockRef::from(&listener).is_listener()? {
            return Err(io::Error::other("it does not listen; use Accept=no"));
        }
        listener.set_nonblocking(true)?;
        set_connection_options(SockRef::from(&listener))?;
        Ok(listener)
    };
    (0..count).map(take).collect()
}

/// Sends a line of sd_notify's protocol, such as `READY=1`.
pub fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name),
            None => SocketAddr::from_pathname(&name),
        };
        UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address?)
    };
    if let Err(error) = send() {
        tracing::warn!(detail = %error, "cannot notify the service manager");
    }
}
