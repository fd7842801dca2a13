//! What the gate has found out about a request, for its reply and its log line.

use std::sync::Arc;

use crate::caller::Identity;
use crate::policy::{Decision, Grant, Mode, Resource, Rule};
use crate::refusal::Refusal;
use crate::telemetry::METRICS;
use crate::upstream::Backend;

#[derive(Default)]
pub struct Trail {
    /// Set if the request is guarded.
    pub case: Option<Case>,
    /// The one that replied, or else the last one tried.
    pub backend: Option<Arc<Backend>>,
}

pub struct Case {
    pub rule: &'static Rule,
    pub(super) mode: Mode,
    pub resource: Option<Resource>,
    pub caller: Option<Arc<Identity>>,
    pub owner: Option<String>,
    /// Why the caller or the owner is not known.
    pub detail: Option<String>,
    pub decision: Option<Decision>,
}

impl Case {
    pub(super) fn new(rule: &'static Rule, mode: Mode) -> Self {
        Self {
            rule,
            mode,
            resource: None,
            caller: None,
            owner: None,
            detail: None,
            decision: None,
        }
    }

    /// Records the outcome. Gives it back if it is to be enforced.
    pub(super) fn close(
        &mut self,
        outcome: Result<Grant, Refusal>,
    ) -> Result<Option<Grant>, Refusal> {
        let decision = self.decision.insert(Decision::new(outcome, self.mode));
        METRICS.record_decision(self.rule.name, decision.outcome, decision.reason);
        (self.mode == Mode::Enforce).then_some(outcome).transpose()
    }
}
