//! The set of backends, and the choice among them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use pingora_ketama::{Bucket, Continuum};
use tracing::{info, warn};

use super::{Backend, Fault, Health};
use crate::config::Balance;

/// How far to walk the hash ring for a backend that will do.
const MAX_RING_STEPS: usize = 64;

pub struct Backends {
    balance: Balance,
    members: ArcSwap<Members>,
    /// Counts the choices, so that equal backends take turns.
    choices: AtomicU64,
}

#[derive(Default)]
struct Members {
    all: Vec<Arc<Backend>>,
    /// For `balance = "source"`.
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

    pub fn all(&self) -> Vec<Arc<Backend>> {
        self.members.load().all.clone()
    }

    pub fn replace(&self, all: Vec<Arc<Backend>>) {
        let ring = match self.balance {
            Balance::Source => Some(ring_of(&all)),
            Balance::LeastRequests => None,
        };
        self.members.store(Arc::new(Members { all, ring }));
    }

    /// The best backend for `client` that is not in `tried`. An unhealthy one is the last resort:
    /// it may be back before its next check.
    pub(super) fn choose(
        &self,
        client: Option<IpAddr>,
        tried: &[SocketAddr],
    ) -> Option<Arc<Backend>> {
        let members = self.members.load();
        let untried = || members.all.iter().filter(|b| !tried.contains(&b.address));
        let mut chosen = untried().min_by_key(|backend| {
            let mut state = backend.state();
            (state.health, state.load(), state.last_turn)
        })?;

        if let Some(ring) = &members.ring
            && let Some(client) = client
        {
            // The first on the client's way round the ring that is as healthy as any.
            let best_health = chosen.state().health;
            let if_as_healthy = |address: &SocketAddr| {
                untried().find(|b| b.address == *address && b.state().health <= best_health)
            };
            let mut walk = ring
                .node_iter(client.to_string().as_bytes())
                .take(MAX_RING_STEPS);
            chosen = walk.find_map(if_as_healthy).unwrap_or(chosen);
        }
        chosen.state().last_turn = self.choices.fetch_add(1, Ordering::Relaxed);
        Some(chosen.clone())
    }

    /// Slow is unhealthy only beside a backend that is not: a slow cloud is better than none.
    pub fn is_healthy(&self, backend: &Backend) -> bool {
        let health = backend.state().health;
        health <= Health::Slow && self.all().iter().all(|b| b.state().health >= health)
    }

    pub fn any_is_healthy(&self) -> bool {
        self.all().iter().any(|backend| self.is_healthy(backend))
    }

    /// Whether `backend` has become unhealthy while one that is not in `tried` is healthy.
    pub(super) fn has_healthier_than(&self, backend: &Backend, tried: &[SocketAddr]) -> bool {
        let will_do = |b: &Arc<Backend>| !tried.contains(&b.address) && self.is_healthy(b);
        self.why_unhealthy(backend).is_some() && self.all().iter().any(will_do)
    }

    /// `None` for a backend that is healthy, or has not been checked yet.
    fn why_unhealthy(&self, backend: &Backend) -> Option<Fault> {
        if self.is_healthy(backend) {
            return None;
        }
        let state = backend.state();
        if state.health == Health::Unchecked {
            return None;
        }
        Some(state.failed_check.clone().unwrap_or(Fault::Overdue))
    }

    /// Takes in a check's outcome, and logs whose health has changed with it.
    pub fn note_check(&self, backend: &Backend, outcome: Result<Health, Fault>) {
        backend.state().note_check(outcome);
        for backend in self.all() {
            let fault = self.why_unhealthy(&backend);
            let mut state = backend.state();
            if fault.is_some() == state.is_logged_unhealthy {
                continue;
            }
            state.is_logged_unhealthy = fault.is_some();
            match fault {
                Some(fault) => {
                    warn!(backend = backend.name, detail = %fault, "backend is unhealthy")
                }
                None => info!(backend = backend.name, "backend is healthy"),
            }
        }
    }
}

fn ring_of(backends: &[Arc<Backend>]) -> Continuum {
    let mut points: Vec<_> = backends.iter().map(|b| Bucket::new(b.address, 1)).collect();
    // Replicas must agree on the ring, in whichever order DNS gives them the addresses.
    points.sort();
    Continuum::new(&points)
}
