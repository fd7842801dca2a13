//! One address of one URL, with its health and its load.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustls::client::Resumption;
use strum::VariantArray;

use super::Fault;
use super::pool::Pool;
use crate::config::Endpoint;
use crate::limiter::Allocation;
use crate::util::lock;

/// How long a failed request counts as load. Without that, whoever fails fastest looks idlest.
const FAILURE_WEIGHS_FOR: Duration = Duration::from_secs(10);

pub struct Backend {
    pub endpoint: Endpoint,
    pub address: SocketAddr,
    /// The address as text, for logs and metrics.
    pub name: String,
    /// No other backend could resume these.
    pub(super) tls_sessions: Resumption,
    /// For clients' requests.
    pub(super) client_pool: Arc<Pool>,
    /// For the gateway's own calls. No client has written to these connections, so none can have
    /// left a reply on one that would pass for the answer to such a call.
    pub(super) own_pool: Arc<Pool>,
    state: Mutex<State>,
}

/// What the health checks say. A worse health is the greater one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Well,
    Slow,
    #[default]
    Unchecked,
    Failing,
}

#[derive(Default)]
pub struct State {
    pub health: Health,
    /// It has given a reply that is not like Keystone's, and no version document since.
    pub may_be_foreign: bool,
    pub(super) failed_check: Option<Fault>,
    pub(super) is_logged_unhealthy: bool,
    /// When it was last chosen, by the count of choices.
    pub(super) last_turn: u64,
    under_way: usize,
    failures: VecDeque<Instant>,
    endings: BTreeMap<Ending, u64>,
}

/// How a request ended at a backend, with its name in the metrics.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Ending {
    Ok,
    /// Through no fault of the backend's.
    Abandoned,
    Error,
    Broken,
    Timeout,
}

/// Counts a request at its backend until it is dropped, and then counts its ending.
pub struct UnderWay {
    backend: Arc<Backend>,
    pub ending: Ending,
    descriptor: Option<Allocation>,
}

impl Backend {
    pub fn new(endpoint: &Endpoint, address: SocketAddr) -> Arc<Self> {
        Arc::new(Self {
            endpoint: endpoint.clone(),
            address,
            name: address.to_string(),
            tls_sessions: Resumption::default(),
            client_pool: Arc::default(),
            own_pool: Arc::default(),
            state: Mutex::default(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// `if_dropped` is the ending that counts unless another is set.
    pub(super) fn begin(self: &Arc<Self>, if_dropped: Ending) -> UnderWay {
        self.state().under_way += 1;
        UnderWay {
            backend: self.clone(),
            ending: if_dropped,
            descriptor: None,
        }
    }
}

impl State {
    /// A check that passes gives `Well` or `Slow`.
    pub(super) fn note_check(&mut self, outcome: Result<Health, Fault>) {
        // One failure leaves a healthy backend healthy, unless the check has had all its time.
        let is_first_failure = self.health <= Health::Slow && self.failed_check.is_none();
        self.health = match &outcome {
            Ok(health) => *health,
            Err(fault) if is_first_failure && *fault != Fault::Timeout => self.health,
            Err(_) => Health::Failing,
        };
        self.failed_check = outcome.err();
    }

    /// The requests under way, and those that have failed lately.
    pub(super) fn load(&mut self) -> usize {
        while let Some(oldest) = self.failures.front()
            && oldest.elapsed() > FAILURE_WEIGHS_FOR
        {
            self.failures.pop_front();
        }
        self.under_way + self.failures.len()
    }

    /// How many requests have ended in each way.
    pub fn endings(&self) -> Vec<(Ending, u64)> {
        let with_count = |ending| (ending, self.endings.get(&ending).copied().unwrap_or(0));
        Ending::VARIANTS.iter().copied().map(with_count).collect()
    }
}

impl Ending {
    pub(super) fn of_status(status: u16) -> Self {
        match status {
            500 | 502..=504 => Self::Error,
            _ => Self::Ok,
        }
    }

    pub(super) fn of_fault(fault: &Fault) -> Self {
        match fault {
            Fault::Stale | Fault::Shed => Self::Abandoned,
            Fault::Timeout | Fault::Unhealthy => Self::Timeout,
            _ => Self::Broken,
        }
    }
}

impl UnderWay {
    /// Keeps the claim on a descriptor for as long as the request is under way.
    pub(super) fn holding(mut self, descriptor: Allocation) -> Self {
        self.descriptor = Some(descriptor);
        self
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        let mut state = self.backend.state();
        state.under_way -= 1;
        *state.endings.entry(self.ending).or_default() += 1;
        if matches!(
            self.ending,
            Ending::Error | Ending::Broken | Ending::Timeout
        ) {
            state.failures.push_back(Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_two_failed_checks_in_a_row_or_one_timeout() {
        let pass = Ok(Health::Well);
        let fail = Err(Fault::Status(503));
        let timeout = Err(Fault::Timeout);
        for (outcomes, expected) in [
            (&[][..], Health::Unchecked),
            (&[&fail], Health::Failing),
            (&[&pass, &fail, &pass, &fail], Health::Well),
            (&[&pass, &fail, &fail], Health::Failing),
            (&[&pass, &timeout], Health::Failing),
            (&[&fail, &fail, &pass], Health::Well),
        ] {
            let mut state = State::default();
            for &outcome in outcomes {
                state.note_check(outcome.clone());
            }
            assert_eq!(state.health, expected, "{outcomes:?}");
        }
    }

    #[test]
    fn a_failure_is_load_for_a_while_and_an_answer_is_none() {
        let backend = Backend::new(&"http://k".parse().unwrap(), ([127, 0, 0, 1], 1).into());
        for status in [200, 404, 501, 500, 502, 503, 504] {
            drop(backend.begin(Ending::of_status(status)));
        }
        let _under_way = backend.begin(Ending::Ok);
        assert_eq!(backend.state().load(), 5);
        backend.state().failures[0] -= FAILURE_WEIGHS_FOR + Duration::from_secs(1);
        assert_eq!(backend.state().load(), 4);
    }
}
