//! Turns Keystone's URLs into backends, again and again as names change, and looks after each.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{Backend, Client, HealthCheck, pool};
use crate::config::{self, Endpoint};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let lookup = tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port));
    Ok(tokio::time::timeout(LOOKUP_TIMEOUT, lookup)
        .await??
        .collect())
}

pub struct Discovery {
    client: Arc<Client>,
    check: Arc<HealthCheck>,
    interval: Duration,
    lookups: Vec<Lookup>,
    watched: HashMap<SocketAddr, (Arc<Backend>, AbortOnDropHandle<()>)>,
}

struct Lookup {
    endpoint: Endpoint,
    /// From the last look-up that worked: a DNS outage must not take Keystone down with it.
    addresses: Vec<SocketAddr>,
    is_failing: bool,
}

impl Discovery {
    pub fn new(config: &config::Keystone, client: Arc<Client>) -> Self {
        let lookup = |endpoint: &Endpoint| Lookup {
            endpoint: endpoint.clone(),
            addresses: Vec::new(),
            is_failing: false,
        };
        Self {
            check: Arc::new(HealthCheck::new(config, client.clone())),
            client,
            interval: config.health_interval,
            lookups: config.urls.iter().map(lookup).collect(),
            watched: HashMap::new(),
        }
    }

    /// Looks every URL's host name up. An address that stays keeps its backend.
    pub async fn refresh(&mut self) {
        join_all(self.lookups.iter_mut().map(Lookup::refresh)).await;
        let mut earlier = std::mem::take(&mut self.watched);
        let mut all = Vec::new();
        for lookup in &self.lookups {
            for &address in &lookup.addresses {
                if !self.watched.contains_key(&address) {
                    let watched = earlier.remove(&address);
                    let watched = watched.unwrap_or_else(|| self.watch(&lookup.endpoint, address));
                    all.push(watched.0.clone());
                    self.watched.insert(address, watched);
                }
            }
        }
        self.client.backends.replace(all);
    }

    pub async fn follow(mut self) {
        loop {
            sleep(self.interval).await;
            self.refresh().await;
        }
    }

    /// Each backend has a task of its own, so that a hung one delays no other's checks.
    fn watch(
        &self,
        endpoint: &Endpoint,
        address: SocketAddr,
    ) -> (Arc<Backend>, AbortOnDropHandle<()>) {
        let backend = Arc::new(self.client.transport.backend(endpoint, address));
        let (check, watched) = (self.check.clone(), backend.clone());
        let task = tokio::spawn(async move {
            let pools = [&*watched.client_pool, &*watched.own_pool];
            tokio::join!(check.repeat(&watched), pool::sweep(pools));
        });
        (backend, AbortOnDropHandle::new(task))
    }
}

impl Lookup {
    async fn refresh(&mut self) {
        let outcome = resolve(&self.endpoint).await;
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        match outcome {
            Ok(addresses) => self.addresses = addresses,
            Err(error) if !was_failing => {
                tracing::warn!(url = %self.endpoint, detail = %error, "cannot resolve the host name");
            }
            Err(_) => {}
        }
    }
}
