//! The current policy, which a reload replaces. It is logged regularly, because an audit log can
//! only be interpreted if the rules that produced it are known.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;

use crate::policy::Policy;
use crate::telemetry::METRICS;

/// How often the policy is logged again. A report treats a much longer silence as the end of a run.
const REPEAT_INTERVAL: Duration = Duration::from_secs(10 * 60);

/// The policy that applies to new requests.
pub struct ActivePolicy(ArcSwap<Current>);

struct Current {
    policy: Arc<Policy>,
    since: Timestamp,
}

impl Current {
    fn from_now(policy: Policy) -> Arc<Self> {
        Arc::new(Self {
            policy: Arc::new(policy),
            since: Timestamp::now(),
        })
    }
}

impl ActivePolicy {
    pub fn new(policy: Policy) -> Self {
        Self(ArcSwap::new(Current::from_now(policy)))
    }

    pub(super) fn policy(&self) -> Arc<Policy> {
        self.0.load().policy.clone()
    }

    /// Applies a reloaded policy, and logs it.
    pub fn replace(&self, policy: Policy) {
        if policy != *self.policy() {
            self.0.store(Current::from_now(policy));
        }
        self.log();
    }

    /// Writes the policy to the log and the metrics.
    pub fn log(&self) {
        let current = self.0.load();
        let in_force = current.policy.in_force();
        for (&rule, settings) in &in_force {
            METRICS.record_mode(rule, settings.mode);
        }
        let rules = serde_json::to_vec(&in_force).unwrap_or_default();
        tracing::info!(
            is_kept = true,
            is_numbered = true,
            rules = &rules[..],
            since = format!("{:.3}", current.since),
            "rules in force"
        );
    }

    /// Logs the policy every ten minutes, until the future is dropped.
    pub async fn log_periodically(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REPEAT_INTERVAL).await;
            self.log();
        }
    }
}
