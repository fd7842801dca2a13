//! The address of a backend, which is a TCP address or a Unix socket.

use std::fmt;
use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};

use crate::config::Endpoint;

/// Where one backend listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

/// Returns the addresses of `endpoint`.
///
/// The system's resolver has its own deadlines. A shorter one here would discard the answer of a
/// second nameserver, which glibc asks only after 5 seconds.
pub async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<Address>> {
    if let Some(path) = &endpoint.socket {
        return Ok(vec![Address::Unix(path.clone())]);
    }
    let addresses = tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port)).await?;
    Ok(addresses.map(Address::Tcp).collect())
}

impl Address {
    /// Returns the backend's name on the hash ring, which knows only TCP addresses. A path gets one
    /// that is made of its hash, so that all replicas agree on it.
    pub(super) fn ring_node(&self) -> SocketAddr {
        match self {
            Self::Tcp(address) => *address,
            Self::Unix(path) => {
                let hash = digest(&SHA256, path.as_os_str().as_bytes());
                let octets: [u8; 16] = std::array::from_fn(|index| hash.as_ref()[index]);
                (Ipv6Addr::from(octets), 0).into()
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
