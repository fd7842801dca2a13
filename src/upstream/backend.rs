//! One address of one URL, with its health and its load.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustls::client::Resumption;

use super::Fault;
use super::pool::Pool;
use crate::config::Endpoint;
use crate::lock::lock;
use crate::shares::Claim;

/// How long a failed request counts as load. Without that, whoever fails fastest looks idlest.
const FAILURE_WEIGHS_FOR: Duration = Duration::from_secs(10);
/// How a request ended at a backend, in the order of [`Ending`].
const RESULTS: [&str; 5] = ["ok", "abandoned", "error", "broken", "timeout"];

pub struct Backend {
    pub endpoint: Endpoint,
    pub address: SocketAddr,
    /// The address as text, for logs and metrics.
    pub name: String,
    /// Its own, since no other backend could resume them.
    pub(super) tls_sessions: Resumption,
    /// For clients' requests.
    pub(super) client_pool: Arc<Pool>,
    /// For the gateway's own calls. No client has written to these connections, so none can have
    /// left a reply on one that would pass for the answer to such a call.
    pub(super) own_pool: Arc<Pool>,
    state: Mutex<State>,
}

/// What the health checks say, the best first.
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
    /// It has given a reply like some other server's, and no check has yet shown that it is none.
    pub is_doubted: bool,
    pub(super) failed_check: Option<Fault>,
    pub(super) is_logged_unhealthy: bool,
    /// When it was last chosen, by the count of choices.
    pub(super) last_turn: u64,
    under_way: usize,
    failures: VecDeque<Instant>,
    results: [u64; RESULTS.len()],
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Ending {
    Answered,
    /// Through no fault of the backend's.
    Abandoned,
    ServerError,
    Broken,
    Timeout,
}

/// Counts a request at its backend until it is dropped, and then counts its ending.
pub struct UnderWay {
    backend: Arc<Backend>,
    pub ending: Ending,
    _descriptor: Option<Claim>,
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

    pub(super) fn begin(self: &Arc<Self>, ending: Ending, descriptor: Option<Claim>) -> UnderWay {
        self.state().under_way += 1;
        UnderWay {
            backend: self.clone(),
            ending,
            _descriptor: descriptor,
        }
    }
}

impl State {
    /// A check that passes gives `Well` or `Slow`.
    pub(super) fn note_check(&mut self, outcome: Result<Health, Fault>) {
        // One failure does not unseat a healthy backend, unless it has had all the time there is.
        let is_forgiven = self.health <= Health::Slow && self.failed_check.is_none();
        self.health = match &outcome {
            Ok(health) => *health,
            Err(fault) if is_forgiven && *fault != Fault::Timeout => self.health,
            Err(_) => Health::Failing,
        };
        self.failed_check = outcome.err();
    }

    pub(super) fn load(&mut self) -> usize {
        while (self.failures.front()).is_some_and(|at| at.elapsed() > FAILURE_WEIGHS_FOR) {
            self.failures.pop_front();
        }
        self.under_way + self.failures.len()
    }

    /// How many requests have ended in each way.
    pub fn results(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        RESULTS.into_iter().zip(self.results)
    }
}

impl Ending {
    pub fn of(outcome: Result<u16, &Fault>) -> Self {
        match outcome {
            Ok(500 | 502..=504) => Self::ServerError,
            Ok(_) => Self::Answered,
            Err(Fault::Stale | Fault::Shed) => Self::Abandoned,
            Err(Fault::Timeout | Fault::Unhealthy) => Self::Timeout,
            Err(_) => Self::Broken,
        }
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        let mut state = self.backend.state();
        state.under_way -= 1;
        state.results[self.ending as usize] += 1;
        if self.ending > Ending::Abandoned {
            state.failures.push_back(Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_two_failed_checks_in_a_row_or_one_timeout() {
        let (pass, fail, timeout) = (
            Ok(Health::Well),
            Err(Fault::Status(503)),
            Err(Fault::Timeout),
        );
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
            drop(backend.begin(Ending::of(Ok(status)), None));
        }
        let _under_way = backend.begin(Ending::Answered, None);
        assert_eq!(backend.state().load(), 5);
        backend.state().failures[0] -= FAILURE_WEIGHS_FOR + Duration::from_secs(1);
        assert_eq!(backend.state().load(), 4);
    }
}
