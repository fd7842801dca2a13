//! DNS-based discovery, which turns the configured URLs into backends and keeps them up to date.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::{Address, Backend, Upstream, pool, resolve};
use crate::config::{self, Endpoint};

/// One of `keystone.urls`, with the state of its DNS lookups.
struct DnsName<'a> {
    url: &'a Endpoint,
    /// The result of the last successful lookup, so that a DNS outage does not remove the backends.
    addresses: Vec<Address>,
    last_lookup: Lookup,
}

#[derive(PartialEq)]
enum Lookup {
    NotYet,
    Succeeded,
    Failed,
}

/// A backend and its maintenance task, which is aborted when this is dropped.
struct Watched {
    backend: Arc<Backend>,
    _task: AbortOnDropHandle<((), ())>,
}

/// Keeps the backends of `upstream` up to date, and runs `watch` for each backend while it exists.
///
/// Names and backends are handled concurrently, so a hung one delays no other. `all_looked_up` is
/// cancelled once every name has been looked up.
pub async fn discover<F: Future<Output = ()> + Send + 'static>(
    config: config::Keystone,
    upstream: Arc<Upstream>,
    watch: impl Fn(Arc<Backend>) -> F,
    all_looked_up: CancellationToken,
) {
    let urls = &config.urls;
    let look_up = |index: usize, pause| async move {
        sleep(pause).await;
        (index, resolve(&urls[index]).await)
    };
    let start_watching = |backend: Arc<Backend>| {
        let tasks = join(watch(backend.clone()), pool::sweep(backend.clone()));
        Watched {
            backend,
            _task: AbortOnDropHandle::new(tokio::spawn(tasks)),
        }
    };

    let mut names: Vec<_> = urls.iter().map(DnsName::new).collect();
    let mut watched: HashMap<Address, Watched> = HashMap::new();
    let mut lookups = FuturesUnordered::new();
    for index in 0..urls.len() {
        lookups.push(look_up(index, Duration::ZERO));
    }
    while let Some((index, outcome)) = lookups.next().await {
        names[index].record_lookup(outcome);
        watched.retain(|address, _| names.iter().any(|name| name.addresses.contains(address)));

        let mut all: Vec<Arc<Backend>> = Vec::new();
        for name in &names {
            for address in &name.addresses {
                if all.iter().any(|known| known.address == *address) {
                    continue;
                }
                let start = || start_watching(Backend::new(name.url, address.clone()));
                all.push(
                    watched
                        .entry(address.clone())
                        .or_insert_with(start)
                        .backend
                        .clone(),
                );
            }
        }
        upstream.backends.replace(all);

        if names.iter().all(|name| name.last_lookup != Lookup::NotYet) {
            all_looked_up.cancel();
        }
        lookups.push(look_up(index, config.health_interval));
    }
}

impl<'a> DnsName<'a> {
    fn new(url: &'a Endpoint) -> Self {
        Self {
            url,
            addresses: Vec::new(),
            last_lookup: Lookup::NotYet,
        }
    }

    fn record_lookup(&mut self, outcome: io::Result<Vec<Address>>) {
        match outcome {
            Ok(addresses) => {
                self.addresses = addresses;
                self.last_lookup = Lookup::Succeeded;
            }
            Err(error) => {
                if self.last_lookup != Lookup::Failed {
                    tracing::warn!(url = %self.url, detail = %error, "cannot resolve the host name");
                }
                self.last_lookup = Lookup::Failed;
            }
        }
    }
}
