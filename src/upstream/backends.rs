//! The set of backends, and the choice among them.

use std::mem::replace;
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
    /// With their ring, for `balance = "source"`.
    members: ArcSwap<(Vec<Arc<Backend>>, Option<Continuum>)>,
    choices: AtomicU64,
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
        self.members.load().0.clone()
    }

    pub fn replace(&self, all: Vec<Arc<Backend>>) {
        let mut points: Vec<_> = all.iter().map(|b| Bucket::new(b.address, 1)).collect();
        // Replicas must agree on the ring, in whichever order DNS gives them the addresses.
        points.sort();
        let ring = (self.balance == Balance::Source).then(|| Continuum::new(&points));
        self.members.store(Arc::new((all, ring)));
    }

    /// The best backend for `client` that is not in `tried`. An unhealthy one is the last resort:
    /// it may be back before its next check.
    pub(super) fn choose(
        &self,
        client: Option<IpAddr>,
        tried: &[SocketAddr],
    ) -> Option<Arc<Backend>> {
        let (all, ring) = &**self.members.load();
        let untried = || all.iter().filter(|b| !tried.contains(&b.address));
        let best = untried().min_by_key(|backend| {
            let mut state = backend.state();
            (state.health, state.load(), state.last_turn)
        })?;
        let sticky = ring.as_ref().zip(client).and_then(|(ring, client)| {
            let health = best.state().health;
            let home = |at| untried().find(|b| b.address == at && b.state().health <= health);
            let walk = ring.node_iter(client.to_string().as_bytes());
            walk.copied().take(MAX_RING_STEPS).find_map(home)
        });
        let chosen = sticky.unwrap_or(best);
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
    pub(super) fn has_relief_for(&self, backend: &Backend, tried: &[SocketAddr]) -> bool {
        let is_relief = |b: &Arc<Backend>| !tried.contains(&b.address) && self.is_healthy(b);
        self.ailment(backend).is_some() && self.all().iter().any(is_relief)
    }

    fn ailment(&self, backend: &Backend) -> Option<Fault> {
        let (is_healthy, state) = (self.is_healthy(backend), backend.state());
        let is_ill = !is_healthy && state.health != Health::Unchecked;
        is_ill.then(|| state.failed_check.clone().unwrap_or(Fault::Overdue))
    }

    /// Takes in a check's outcome, and logs whose health has changed with it.
    pub fn note_check(&self, backend: &Backend, outcome: Result<Health, Fault>) {
        backend.state().note_check(outcome);
        for backend in self.all() {
            let (ailment, name) = (self.ailment(&backend), &backend.name);
            let was_ill = replace(&mut backend.state().is_logged_unhealthy, ailment.is_some());
            match ailment.map(|fault| fault.to_string()) {
                Some(detail) if !was_ill => warn!(backend = name, detail, "backend is unhealthy"),
                None if was_ill => info!(backend = name, "backend is healthy"),
                _ => {}
            }
        }
    }
}
