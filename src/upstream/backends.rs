//! Load balancing over the current set of backends.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use pingora_ketama::{Bucket, Continuum};
use tracing::{info, warn};

use super::{Address, Backend, Health, UpstreamError};
use crate::config::Balance;

/// How far to walk the hash ring in search of a healthy backend.
const MAX_RING_STEPS: usize = 64;

/// The load balancer.
pub struct Backends {
    balance: Balance,
    members: ArcSwap<Members>,
    /// Counts selections, so that equally loaded backends are used round-robin.
    choices: AtomicU64,
}

#[derive(Default)]
struct Members {
    all: Vec<Arc<Backend>>,
    /// The consistent hash ring, if `balance` is `"source"`.
    ring: Option<Continuum>,
}

impl Backends {
    pub(super) fn new(balance: Balance) -> Self {
        Self {
            balance,
            members: ArcSwap::default(),
            choices: AtomicU64::new(1),
        }
    }

    /// Returns the current backends.
    pub fn all(&self) -> Vec<Arc<Backend>> {
        self.members.load().all.clone()
    }

    /// Replaces the set of backends.
    pub fn replace(&self, all: Vec<Arc<Backend>>) {
        let ring = match self.balance {
            Balance::Source => Some(ring_of(&all)),
            Balance::LeastRequests => None,
        };
        self.members.store(Arc::new(Members { all, ring }));
    }

    /// Returns the best backend for `client` that is not in `tried`. An unhealthy backend is the
    /// last resort, because it may have recovered since its last check.
    pub(super) fn choose(&self, client: Option<IpAddr>, tried: &[Address]) -> Option<Arc<Backend>> {
        let members = self.members.load();
        let untried = || members.all.iter().filter(|b| !tried.contains(&b.address));
        let mut chosen = untried().min_by_key(|backend| {
            let mut state = backend.state();
            (state.health, state.load(), state.last_chosen)
        })?;

        if let Some(ring) = &members.ring
            && let Some(client) = client
        {
            // Take the first backend on the ring that is as healthy as the best one.
            let best_health = chosen.state().health;
            let if_as_healthy = |address: &SocketAddr| {
                untried()
                    .find(|b| b.address.ring_node() == *address && b.state().health <= best_health)
            };
            let mut walk = ring
                .node_iter(client.to_string().as_bytes())
                .take(MAX_RING_STEPS);
            chosen = walk.find_map(if_as_healthy).unwrap_or(chosen);
        }
        chosen.state().last_chosen = self.choices.fetch_add(1, Ordering::Relaxed);
        Some(chosen.clone())
    }

    /// Returns whether `backend` should get traffic. A slow backend counts as healthy if no other
    /// is faster, because a slow Keystone is better than none.
    pub fn is_healthy(&self, backend: &Backend) -> bool {
        let health = backend.state().health;
        health <= Health::Slow && self.all().iter().all(|b| b.state().health >= health)
    }

    /// Returns whether `backend` is healthy and still answers.
    pub fn is_ready(&self, backend: &Backend) -> bool {
        self.is_healthy(backend) && !backend.is_frozen()
    }

    /// Returns whether at least one backend is ready.
    pub fn any_is_ready(&self) -> bool {
        self.all().iter().any(|backend| self.is_ready(backend))
    }

    /// Returns whether `backend` is unhealthy while a backend that is not in `tried` is healthy.
    pub(super) fn has_healthier_than(&self, backend: &Backend, tried: &[Address]) -> bool {
        let is_alternative = |b: &Arc<Backend>| !tried.contains(&b.address) && self.is_healthy(b);
        self.unhealthy_reason(backend).is_some() && self.all().iter().any(is_alternative)
    }

    /// Returns why `backend` is unhealthy, or `None` if it is healthy or not checked yet.
    fn unhealthy_reason(&self, backend: &Backend) -> Option<UpstreamError> {
        if self.is_healthy(backend) {
            return None;
        }
        let state = backend.state();
        if state.health == Health::Unchecked {
            return None;
        }
        Some(state.failed_check.clone().unwrap_or(UpstreamError::Overdue))
    }

    /// Records the result of a health check, and logs each backend's first result and each change.
    pub fn record_check(&self, backend: &Backend, outcome: Result<Health, UpstreamError>) {
        backend.state().record_check(outcome);
        for backend in self.all() {
            let error = self.unhealthy_reason(&backend);
            let mut state = backend.state();
            let is_healthy = Some(error.is_none());
            if state.health == Health::Unchecked || state.is_logged_healthy == is_healthy {
                continue;
            }
            state.is_logged_healthy = is_healthy;
            match error {
                Some(error) => {
                    warn!(backend = backend.name, detail = %error, "backend is unhealthy")
                }
                None => info!(backend = backend.name, "backend is healthy"),
            }
        }
    }
}

fn ring_of(backends: &[Arc<Backend>]) -> Continuum {
    let mut points: Vec<_> = backends
        .iter()
        .map(|b| Bucket::new(b.address.ring_node(), 1))
        .collect();
    // Replicas must agree on the ring, in whichever order DNS gives them the addresses.
    points.sort();
    Continuum::new(&points)
}
