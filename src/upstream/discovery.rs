//! Turns URLs into backends, again and again as names change, and looks after each.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Backend, Client, pool};
use crate::config::{self, Endpoint};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let lookup = tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port));
    Ok(timeout(LOOKUP_TIMEOUT, lookup).await??.collect())
}

/// Runs `watch` for each backend while it is one. Each name and each backend goes at its own pace,
/// so that a hung one delays no other. `begun` is dropped when every name has had a look-up.
pub async fn discover<F: Future<Output = ()> + Send + 'static>(
    config: config::Keystone,
    client: Arc<Client>,
    watch: impl Fn(Arc<Backend>) -> F,
    begun: oneshot::Sender<()>,
) {
    let (urls, mut begun) = (&config.urls, Some(begun));
    let look_up = |index: usize, pause| async move {
        sleep(pause).await;
        (index, resolve(&urls[index]).await)
    };
    let mut lookups = FuturesUnordered::new();
    lookups.extend((0..urls.len()).map(|index| look_up(index, Duration::ZERO)));
    // From the last look-ups that worked: a DNS outage must not take the backends down with it.
    let mut addresses = vec![Vec::new(); urls.len()];
    let (mut has_failed, mut watched) = (vec![None; urls.len()], HashMap::new());
    while let Some((index, outcome)) = lookups.next().await {
        let had_failed = has_failed[index].replace(outcome.is_err()) == Some(true);
        match outcome {
            Ok(found) => addresses[index] = found,
            Err(_) if had_failed => {}
            Err(error) => {
                tracing::warn!(url = %urls[index], detail = %error, "cannot resolve the host name")
            }
        }
        watched.retain(|address, _| addresses.iter().any(|found| found.contains(address)));
        let mut all = Vec::<Arc<Backend>>::new();
        for (url, found) in urls.iter().zip(&addresses) {
            for &address in found {
                let (backend, _) = watched.entry(address).or_insert_with(|| {
                    let backend = Backend::new(url, address);
                    let care = join(watch(backend.clone()), pool::sweep(backend.clone()));
                    (backend, AbortOnDropHandle::new(tokio::spawn(care)))
                });
                if all.iter().all(|known| known.address != address) {
                    all.push(backend.clone());
                }
            }
        }
        client.backends.replace(all);
        begun.take_if(|_| !has_failed.contains(&None));
        lookups.push(look_up(index, config.health_interval));
    }
}
