//! One address of one Keystone URL.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use pingora::tls::TlsConnector;

use super::pool::Pool;
use super::vitals::Vitals;
use crate::config::Endpoint;
use crate::lock;

pub struct Backend {
    pub endpoint: Endpoint,
    pub address: SocketAddr,
    /// The address as text, for logs and metrics.
    pub name: String,
    /// Its own, since no other backend could resume its sessions.
    pub(super) tls: Option<TlsConnector>,
    /// For clients' requests.
    pub(super) client_pool: Arc<Pool>,
    /// For the gateway's own calls. No client has written to these connections, so none can have
    /// left a reply on one that would pass for Keystone's word on a token.
    pub(super) own_pool: Arc<Pool>,
    vitals: Mutex<Vitals>,
}

impl Backend {
    pub(super) fn new(endpoint: Endpoint, address: SocketAddr, tls: Option<TlsConnector>) -> Self {
        Self {
            endpoint,
            address,
            name: address.to_string(),
            tls,
            client_pool: Arc::default(),
            own_pool: Arc::default(),
            vitals: Mutex::default(),
        }
    }

    pub(super) fn vitals(&self) -> MutexGuard<'_, Vitals> {
        lock(&self.vitals)
    }
}
