//! A single backend, with its health and load.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustls::client::Resumption;
use strum::VariantArray;
use tokio::time::Instant;

use super::pool::Pool;
use super::{Address, UpstreamError};
use crate::config::Endpoint;
use crate::limiter::Allocation;
use crate::util::lock;

/// How long a failed request counts as load. Without this penalty, the backend that fails fastest
/// would look least loaded.
const FAILURE_PENALTY_DURATION: Duration = Duration::from_secs(10);

/// A backend that leaves everything unanswered for this long is frozen, and not merely slow.
const MAX_SILENCE: Duration = Duration::from_secs(10);

/// One resolved address of one of `keystone.urls`.
pub struct Backend {
    pub endpoint: Endpoint,
    pub address: Address,
    /// The address as text, for logs and metrics.
    pub name: String,
    /// The TLS session cache, which is only useful for this backend.
    pub(super) tls_sessions: Resumption,
    /// Idle connections for clients' requests.
    pub(super) client_pool: Arc<Pool>,
    /// Idle connections for the gateway's own requests. They are kept apart so that a client cannot
    /// smuggle a request whose reply would be taken for an introspection result.
    pub(super) internal_pool: Arc<Pool>,
    state: Mutex<State>,
}

/// A backend's state according to its health checks, ordered from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Healthy,
    Slow,
    #[default]
    Unchecked,
    Failing,
}

/// The mutable state of a backend.
#[derive(Default)]
pub struct State {
    pub health: Health,
    /// Set after a reply that does not look like Keystone's, until the backend serves Keystone's
    /// version document again.
    pub may_not_be_keystone: bool,
    pub(super) failed_check: Option<UpstreamError>,
    /// What the log last said about its health.
    pub(super) is_logged_healthy: Option<bool>,
    /// The value of the selection counter when this backend was last chosen.
    pub(super) last_chosen: u64,
    in_flight: usize,
    /// The number of requests and health checks whose reply has not begun.
    waiting: usize,
    /// Since when something has been waiting without any reply.
    silent_since: Option<Instant>,
    failures: VecDeque<Instant>,
    results: BTreeMap<AttemptResult, u64>,
}

/// How one attempt at a backend ended. The variant's name is a metric label.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum AttemptResult {
    Ok,
    /// The attempt was cancelled for a reason that is not the backend's fault.
    Abandoned,
    Error,
    Broken,
    Timeout,
}

/// A guard that counts a request as load on its backend, and records its result when dropped.
pub struct InFlight {
    backend: Arc<Backend>,
    pub result: AttemptResult,
    descriptor: Option<Allocation>,
}

/// A guard that counts a request or a health check as waiting for its backend.
pub struct Waiting<'a>(&'a Backend);

impl Backend {
    /// Creates a backend whose health has not been checked yet.
    pub fn new(endpoint: &Endpoint, address: Address) -> Arc<Self> {
        Arc::new(Self {
            endpoint: endpoint.clone(),
            name: address.to_string(),
            address,
            tls_sessions: Resumption::default(),
            client_pool: Arc::default(),
            internal_pool: Arc::default(),
            state: Mutex::default(),
        })
    }

    /// Locks the backend's mutable state.
    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(super) fn begin_waiting(&self) -> Waiting<'_> {
        let mut state = self.state();
        state.waiting += 1;
        state.silent_since.get_or_insert_with(Instant::now);
        Waiting(self)
    }

    /// Returns whether the backend has long answered nothing, although something is waiting.
    pub(super) fn is_frozen(&self) -> bool {
        let silent_since = self.state().silent_since;
        silent_since.is_some_and(|since| since.elapsed() >= MAX_SILENCE)
    }

    /// Starts an attempt. `if_dropped` is recorded as its result unless another is set.
    pub(super) fn begin(self: &Arc<Self>, if_dropped: AttemptResult) -> InFlight {
        self.state().in_flight += 1;
        InFlight {
            backend: self.clone(),
            result: if_dropped,
            descriptor: None,
        }
    }
}

impl State {
    /// Updates the health from a check's result. A passing check is `Healthy` or `Slow`.
    pub(super) fn record_check(&mut self, outcome: Result<Health, UpstreamError>) {
        // A healthy backend survives one failed check, unless that check timed out.
        let is_first_failure = self.health <= Health::Slow && self.failed_check.is_none();
        self.health = match &outcome {
            Ok(health) => *health,
            Err(error) if is_first_failure && *error != UpstreamError::Timeout => self.health,
            Err(_) => Health::Failing,
        };
        self.failed_check = outcome.err();
    }

    /// Returns the number of requests in flight plus the number of recent failures.
    pub(super) fn load(&mut self) -> usize {
        while let Some(oldest) = self.failures.front()
            && oldest.elapsed() > FAILURE_PENALTY_DURATION
        {
            self.failures.pop_front();
        }
        self.in_flight + self.failures.len()
    }

    /// Returns the number of attempts that have ended with each result.
    pub fn results(&self) -> Vec<(AttemptResult, u64)> {
        let with_count = |result| (result, self.results.get(&result).copied().unwrap_or(0));
        AttemptResult::VARIANTS
            .iter()
            .copied()
            .map(with_count)
            .collect()
    }
}

impl AttemptResult {
    pub(super) fn of_status(status: u16) -> Self {
        match status {
            500 | 502..=504 => Self::Error,
            _ => Self::Ok,
        }
    }

    pub(super) fn of_error(error: &UpstreamError) -> Self {
        match error {
            UpstreamError::Stale | UpstreamError::Shed => Self::Abandoned,
            UpstreamError::Timeout | UpstreamError::Unhealthy => Self::Timeout,
            _ => Self::Broken,
        }
    }
}

impl Waiting<'_> {
    pub fn answered(self) {
        self.0.state().silent_since = Some(Instant::now());
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.waiting -= 1;
        if state.waiting == 0 {
            state.silent_since = None;
        }
    }
}

impl InFlight {
    /// Keeps a file descriptor allocated for as long as the request is in flight.
    pub(super) fn holding(mut self, descriptor: Allocation) -> Self {
        self.descriptor = Some(descriptor);
        self
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.backend.state();
        state.in_flight -= 1;
        *state.results.entry(self.result).or_default() += 1;
        if matches!(
            self.result,
            AttemptResult::Error | AttemptResult::Broken | AttemptResult::Timeout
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
        let pass = Ok(Health::Healthy);
        let fail = Err(UpstreamError::Status(503));
        let timeout = Err(UpstreamError::Timeout);
        for (outcomes, expected) in [
            (&[][..], Health::Unchecked),
            (&[&fail], Health::Failing),
            (&[&pass, &fail, &pass, &fail], Health::Healthy),
            (&[&pass, &fail, &fail], Health::Failing),
            (&[&pass, &timeout], Health::Failing),
            (&[&fail, &fail, &pass], Health::Healthy),
        ] {
            let mut state = State::default();
            for &outcome in outcomes {
                state.record_check(outcome.clone());
            }
            assert_eq!(state.health, expected, "{outcomes:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_backend_is_frozen_only_while_it_answers_nothing_that_waits() {
        let backend = Backend::new(
            &"http://k".parse().unwrap(),
            Address::Tcp(([127, 0, 0, 1], 1).into()),
        );
        let is_frozen_after = async |seconds| {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            backend.is_frozen()
        };
        drop(backend.begin_waiting());
        assert!(!is_frozen_after(60).await);

        let stuck = backend.begin_waiting();
        for _ in 0..3 {
            let slow = backend.begin_waiting();
            assert!(!is_frozen_after(9).await);
            slow.answered();
        }
        assert!(is_frozen_after(10).await);
        drop(stuck);
        assert!(!backend.is_frozen());
    }

    #[test]
    fn a_failure_is_load_for_a_while_and_an_answer_is_none() {
        let backend = Backend::new(
            &"http://k".parse().unwrap(),
            Address::Tcp(([127, 0, 0, 1], 1).into()),
        );
        for status in [200, 404, 501, 500, 502, 503, 504] {
            drop(backend.begin(AttemptResult::of_status(status)));
        }
        let _in_flight = backend.begin(AttemptResult::Ok);
        assert_eq!(backend.state().load(), 5);
        backend.state().failures[0] -= FAILURE_PENALTY_DURATION + Duration::from_secs(1);
        assert_eq!(backend.state().load(), 4);
    }
}
