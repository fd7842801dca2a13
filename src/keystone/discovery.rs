//! Turns Keystone's URLs into backends, again and again as names change.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use pingora::lb::{self, discovery::ServiceDiscovery};

use super::Backend;
use crate::config::{self, Endpoint};
use crate::lock;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let lookup = tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port));
    Ok(tokio::time::timeout(LOOKUP_TIMEOUT, lookup)
        .await??
        .collect())
}

pub struct Discovery {
    config: config::Keystone,
    /// One for each of the config's URLs.
    lookups: Vec<Mutex<Lookup>>,
}

#[derive(Default)]
struct Lookup {
    /// From the last look-up that worked: a DNS outage must not take Keystone down with it.
    addresses: Vec<SocketAddr>,
    is_failing: bool,
}

impl Discovery {
    pub fn new(config: &config::Keystone) -> Self {
        let lookups = config.urls.iter().map(|_| Mutex::default()).collect();
        Self {
            config: config.clone(),
            lookups,
        }
    }

    async fn backends_of(&self, endpoint: &Endpoint, last: &Mutex<Lookup>) -> Vec<Backend> {
        let result = resolve(endpoint).await;
        let mut last = lock(last);
        match result {
            Ok(addresses) => {
                *last = Lookup {
                    addresses,
                    is_failing: false,
                }
            }
            Err(error) if !last.is_failing => {
                last.is_failing = true;
                tracing::warn!(url = %endpoint, detail = %error, "cannot resolve the host name");
            }
            Err(_) => {}
        }
        last.addresses
            .iter()
            .map(|&address| Backend::new(endpoint, address, &self.config))
            .collect()
    }
}

#[async_trait]
impl ServiceDiscovery for Discovery {
    async fn discover(&self) -> pingora::Result<(BTreeSet<lb::Backend>, HashMap<u64, bool>)> {
        let urls = self.config.urls.iter().zip(&self.lookups);
        let found = join_all(urls.map(|(endpoint, last)| self.backends_of(endpoint, last))).await;
        let members = found.into_iter().flatten().map(|backend| {
            let addr = backend.address.into();
            let mut ext = lb::Extensions::new();
            ext.insert(Arc::new(backend));
            lb::Backend {
                addr,
                weight: 1,
                ext,
            }
        });
        Ok((members.collect(), HashMap::new()))
    }
}
