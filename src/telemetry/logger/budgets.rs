//! The budgets that keep failed requests from filling the audit log, and the events that report
//! what they suppressed.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::Logger;
use crate::telemetry::budget::{Budget, Charge};
use crate::telemetry::event::Level;
use crate::telemetry::{AuditEvent, Count, EventKind, METRICS, redact};
use crate::util::lock;

/// The kinds of event that are limited.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BudgetKind {
    FailedAttempts,
    /// Reads of the caller's own items that only `report rollout` needs.
    Rollout,
}

/// One budget of each kind.
pub(super) struct Budgets {
    failed_attempts: Mutex<Budget>,
    rollout: Mutex<Budget>,
}

impl Budgets {
    pub fn new(now: Instant) -> Self {
        Self {
            failed_attempts: Mutex::new(Budget::new(now)),
            rollout: Mutex::new(Budget::new(now)),
        }
    }
}

impl Logger {
    /// Charges one event to `user`, and returns whether it may be written.
    pub fn charge(&self, kind: BudgetKind, user: Option<&str>) -> bool {
        match kind {
            BudgetKind::FailedAttempts => self.charge_failed_attempt(user),
            BudgetKind::Rollout => lock(&self.budgets.rollout).charge(user) == Charge::Accepted,
        }
    }

    fn charge_failed_attempt(&self, user: Option<&str>) -> bool {
        let charge = lock(&self.budgets.failed_attempts).charge(user);
        match charge {
            Charge::Accepted => return true,
            Charge::FirstSuppressed { user } => self.log_suppressed(user.as_deref(), None),
            Charge::Suppressed => {}
        }
        if user.is_some() {
            METRICS.record_suppressed_attempt();
        }
        false
    }

    /// Pays for the `write started` event of an unidentified caller, and returns whether it may be
    /// written. Nothing is suppressed yet if it may not, because the write can still get its result.
    pub fn charge_unidentified_start(&self) -> bool {
        lock(&self.budgets.failed_attempts).spend_shared()
    }

    /// Renews the budgets at the end of each interval, until the future is dropped.
    pub async fn renew_budgets_periodically(self: Arc<Self>) {
        loop {
            let interval_end = lock(&self.budgets.failed_attempts).interval_end();
            tokio::time::sleep_until(interval_end.into()).await;
            self.renew_budgets();
        }
    }

    /// Starts a new interval, and logs how many attempts the last one suppressed.
    pub(super) fn renew_budgets(&self) {
        let now = Instant::now();
        lock(&self.budgets.rollout).renew(now);
        let accounts = lock(&self.budgets.failed_attempts).renew(now);
        for suppressed in accounts {
            self.log_suppressed(suppressed.user.as_deref(), Some(suppressed.count));
        }
    }

    fn log_suppressed(&self, user: Option<&str>, count: Option<u64>) {
        self.audit(&mut AuditEvent {
            level: Level::Warn,
            kind: EventKind::AttemptsSuppressed,
            caller: user.map(|id| redact::truncate(id).into()),
            count: count.map(Count),
            ..AuditEvent::default()
        });
    }
}
