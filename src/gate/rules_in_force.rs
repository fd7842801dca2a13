//! The current policy, and the log's lines about it. A record is only as good as the knowledge of
//! which rules were making it.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;

use crate::policy::Policy;
use crate::telemetry::METRICS;

/// So each rotated file explains itself, and a run that falls silent has ended.
const REPEAT_INTERVAL: Duration = Duration::from_secs(10 * 60);

pub struct RulesInForce(ArcSwap<Current>);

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

impl RulesInForce {
    pub fn new(policy: Policy) -> Self {
        Self(ArcSwap::new(Current::from_now(policy)))
    }

    pub(super) fn policy(&self) -> Arc<Policy> {
        self.0.load().policy.clone()
    }

    pub fn replace(&self, policy: Policy) {
        if policy != *self.policy() {
            self.0.store(Current::from_now(policy));
        }
        self.announce();
    }

    /// Tells the log and the metrics.
    pub fn announce(&self) {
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

    pub async fn keep_announcing(self: Arc<Self>) {
        loop {
            tokio::time::sleep(REPEAT_INTERVAL).await;
            self.announce();
        }
    }
}
