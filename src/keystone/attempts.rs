//! One request's way through the backends. Forwarding and the gateway's own calls share it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::backends::Backends;
use super::pool::Pool;
use super::{Backend, Fault};

/// Enough for a stale pooled connection and then a dying backend, and few enough that a request
/// which crashes Keystone does not go round them all.
const MAX_RESENDS: u8 = 2;

pub struct Attempts {
    /// `None` for the gateway's own calls.
    client: Option<IpAddr>,
    resends: u8,
    current: Option<Arc<Backend>>,
    failed: Vec<SocketAddr>,
    fault: Fault,
}

impl Attempts {
    pub fn new(client: Option<IpAddr>) -> Self {
        let fault = Fault::NoAddress;
        Self {
            client,
            resends: 0,
            current: None,
            failed: Vec::new(),
            fault,
        }
    }

    /// Picks the next backend, or tells why there is none left.
    pub fn next(&mut self, backends: &Backends) -> Result<Arc<Backend>, Fault> {
        let backend = backends
            .select(self.client, &self.failed)
            .ok_or_else(|| self.fault.clone())?;
        Ok(self.current.insert(backend).clone())
    }

    /// The pool to use, if any.
    ///
    /// A pooled connection can close just as a request is sent, which only a repeatable request
    /// survives. After one has, the pool's others are suspect too.
    pub(super) fn pool(&self, backend: &Backend) -> Option<Arc<Pool>> {
        let pool = if self.client.is_some() {
            &backend.client_pool
        } else {
            &backend.own_pool
        };
        (self.resends == 0).then(|| pool.clone())
    }

    /// Notes a failure and tells whether to try again. No reply may have been passed on yet.
    pub fn retry_after(&mut self, fault: &Fault, is_repeatable: bool, was_pooled: bool) -> bool {
        let may_retry = match fault {
            Fault::Connect(_) => true,
            Fault::Interrupted if is_repeatable && self.resends < MAX_RESENDS => {
                self.resends += 1;
                true
            }
            _ => false,
        };
        if !was_pooled {
            self.failed
                .extend(self.current.as_ref().map(|backend| backend.address));
        }
        self.fault = fault.clone();
        may_retry
    }
}
