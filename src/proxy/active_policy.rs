//! The current policy, which a reload replaces. It is logged regularly, because an audit log can
//! only be interpreted if the rules that produced it are known.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use crate::policy::Policy;
use crate::telemetry::{LogTime, Logger, METRICS};

/// How often the policy is logged again. A report treats a much longer silence as the end of a run.
const REPEAT_INTERVAL: Duration = Duration::from_secs(10 * 60);

/// The policy that applies to new requests.
pub struct ActivePolicy {
    current: ArcSwap<Current>,
    logger: Arc<Logger>,
}

struct Current {
    policy: Arc<Policy>,
    since: LogTime,
}

impl Current {
    fn from_now(policy: Policy) -> Arc<Self> {
        Arc::new(Self {
            policy: Arc::new(policy),
            since: LogTime::now(),
        })
    }
}

impl ActivePolicy {
    /// Puts the first policy in force.
    pub fn new(policy: Policy, logger: Arc<Logger>) -> Self {
        Self {
            current: ArcSwap::new(Current::from_now(policy)),
            logger,
        }
    }

    /// Returns the policy for a new request.
    pub(super) fn policy(&self) -> Arc<Policy> {
        self.current.load().policy.clone()
    }

    /// Applies a reloaded policy, and logs it.
    pub fn replace(&self, policy: Policy) {
        if policy != *self.policy() {
            self.current.store(Current::from_now(policy));
        }
        self.log();
    }

    /// Writes the policy to the log and the metrics.
    pub fn log(&self) {
        let current = self.current.load();
        METRICS.record_policy(&current.policy);
        self.logger.log_policy(&current.policy, current.since);
    }

    /// Logs the policy every ten minutes, until the future is dropped.
    pub async fn log_periodically(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REPEAT_INTERVAL).await;
            self.log();
        }
    }
}
