//! The set of Keystone backends, and the choice among them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use pingora::lb;
use pingora::lb::selection::{BackendIter, BackendSelection, Consistent};

use super::Backend;
use super::vitals::{Health, Standing, Vitals};
use crate::config::Balance;

/// How far to walk the hash ring for a backend that will do.
const MAX_RING_STEPS: usize = 64;

pub struct Backends {
    balance: Balance,
    members: ArcSwap<Members>,
    choices: AtomicU64,
}

#[derive(Default)]
struct Members {
    all: Vec<Arc<Backend>>,
    /// With `balance = "source"`.
    ring: Option<Arc<Consistent>>,
}

impl Backends {
    pub(super) fn new(balance: Balance) -> Self {
        Self {
            balance,
            members: ArcSwap::default(),
            choices: AtomicU64::new(1),
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Backend>> {
        self.members.load().all.clone()
    }

    pub fn replace(&self, all: Vec<Arc<Backend>>) {
        let point = |backend: &Arc<Backend>| lb::Backend {
            addr: backend.address.into(),
            weight: 1,
            ext: lb::Extensions::new(),
        };
        let ring = (self.balance == Balance::Source && !all.is_empty()).then(|| {
            Arc::new(Consistent::build(&BTreeSet::from_iter(
                all.iter().map(point),
            )))
        });
        self.members.store(Arc::new(Members { all, ring }));
    }

    /// The best backend for `client` that is not in `tried`. An unhealthy one is the last resort:
    /// it may be back before its next check.
    pub(super) fn choose(
        &self,
        client: Option<IpAddr>,
        tried: &[SocketAddr],
    ) -> Option<Arc<Backend>> {
        let (members, now) = (self.members.load(), Instant::now());
        let untried = || (members.all.iter()).filter(|backend| !tried.contains(&backend.address));
        let best = untried().min_by_key(|backend| backend.vitals().rank(now))?;
        let sticky = members
            .ring
            .as_ref()
            .zip(client)
            .and_then(|(ring, client)| {
                let standing = best.vitals().standing();
                let mut walk = ring.iter(client.to_string().as_bytes());
                (0..MAX_RING_STEPS).find_map(|_| {
                    let address = *walk.next()?.as_inet()?;
                    untried().find(|b| b.address == address && b.vitals().standing() <= standing)
                })
            });
        let chosen = sticky.unwrap_or(best);
        chosen.vitals().last_turn = self.choices.fetch_add(1, Ordering::Relaxed);
        Some(chosen.clone())
    }

    /// A backend that would serve a request better than `current`, on which it waits.
    pub(super) fn rescue(
        &self,
        current: &Backend,
        client: Option<IpAddr>,
        tried: &[SocketAddr],
    ) -> Option<Arc<Backend>> {
        let (is_sticky, now) = (
            self.balance == Balance::Source && client.is_some(),
            Instant::now(),
        );
        let standing = current.vitals().standing();
        let is_stuck = !is_sticky && current.vitals().is_silent(now);
        if standing == Standing::Well && !is_stuck {
            return None;
        }
        self.choose(client, tried).filter(|other| {
            let other = other.vitals();
            other.standing() < standing || (is_stuck && other.is_prompt(now))
        })
    }

    /// Each backend with its health.
    pub fn health(&self) -> Vec<(Arc<Backend>, Health)> {
        let all = self.all();
        let best = all.iter().map(|backend| backend.vitals().standing()).min();
        let with_health = |backend: Arc<Backend>| {
            let health = best.and_then(|best| backend.vitals().health(best));
            (backend, health)
        };
        all.into_iter().map(with_health).collect()
    }

    /// Changes what is known of `backend`, and logs whose health has changed with it.
    pub(super) fn update(&self, backend: &Backend, change: impl FnOnce(&mut Vitals)) {
        change(&mut backend.vitals());
        for (backend, health) in self.health() {
            let fault = health.and_then(Result::err);
            let was_unhealthy =
                std::mem::replace(&mut backend.vitals().is_logged_unhealthy, fault.is_some());
            match fault {
                Some(fault) if !was_unhealthy => {
                    tracing::warn!(backend = backend.name, detail = %fault, "backend is unhealthy");
                }
                None if was_unhealthy => {
                    tracing::info!(backend = backend.name, "backend is healthy")
                }
                _ => {}
            }
        }
    }
}
