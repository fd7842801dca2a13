//! One request's way through the backends. Forwarding and the gateway's own calls share it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use pingora::upstreams::peer::HttpPeer;

use super::backends::Backends;
use super::{Backend, Fault};

/// Enough for a stale pooled connection and then a dying backend, and few enough that a request
/// which crashes Keystone does not go round them all.
const MAX_RESENDS: u8 = 2;

/// A pool that stays empty, as each of its connections closes after one request.
const UNPOOLED: u64 = 1;

pub struct Attempts {
    client: IpAddr,
    /// The request has no body and no effect, so it may be sent again.
    is_repeatable: bool,
    resends: u8,
    current: Option<Arc<Backend>>,
    failed: Vec<SocketAddr>,
    fault: Fault,
}

impl Attempts {
    pub fn new(client: IpAddr, is_repeatable: bool) -> Self {
        let fault = Fault::NoAddress;
        Self {
            client,
            is_repeatable,
            resends: 0,
            current: None,
            failed: Vec::new(),
            fault,
        }
    }

    /// Picks the next backend, or tells why there is none left.
    pub fn next(&mut self, backends: &Backends) -> Result<HttpPeer, Fault> {
        let backend = backends
            .select(self.client, &self.failed)
            .ok_or_else(|| self.fault.clone())?;
        let mut peer = backend.peer.clone();
        if self.needs_own_connection() {
            peer.group_key = UNPOOLED;
        }
        self.current = Some(backend);
        Ok(peer)
    }

    pub fn backend(&self) -> Option<&Backend> {
        self.current.as_deref()
    }

    /// Whether the request gets a new connection, and must say `Connection: close` on it.
    ///
    /// A pooled connection can close just as a request is sent, which only a repeatable request
    /// survives. And a server that leaves a body unread would take it for the next request.
    pub fn needs_own_connection(&self) -> bool {
        !self.is_repeatable || self.resends > 0
    }

    /// Notes a failure and tells whether to try again. No reply may have been passed on yet.
    pub fn retry_after(&mut self, fault: Fault, was_pooled: bool) -> bool {
        let may_retry = match fault {
            Fault::Connect(_) => true,
            Fault::Interrupted if self.is_repeatable && self.resends < MAX_RESENDS => {
                self.resends += 1;
                true
            }
            _ => false,
        };
        if !was_pooled {
            self.failed
                .extend(self.backend().map(|backend| backend.address));
        }
        self.fault = fault;
        may_retry
    }
}
