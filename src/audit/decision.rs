//! Derivation of the log's `rule`, `decision` and `reason`.

use super::facts::{Facts, Progress};
use crate::policy::{AllowReason, Decision, Reason, RuleName};
use crate::request::Rejection;

/// The log's `decision` and `reason`, and the rule that they belong to.
#[derive(Clone, Copy)]
pub struct LoggedDecision {
    pub rule: RuleName,
    pub decision: Decision,
    pub reason: Reason,
}

impl LoggedDecision {
    fn allow(rule: RuleName, reason: Reason) -> Self {
        Self {
            rule,
            decision: Decision::Allow,
            reason,
        }
    }
}

impl Facts {
    /// Returns the rule that the event names.
    pub fn rule(&self) -> Option<RuleName> {
        match self.decision() {
            Some(made) => Some(made.rule),
            None => Some(self.findings.guard.as_ref()?.rule.name),
        }
    }

    /// Returns the decision to log. A guarded request that ends early has none.
    pub fn decision(&self) -> Option<LoggedDecision> {
        let of_guard = self.decision_of_guard();
        // `report rollout` still needs a login that enforce mode would deny for its spelling.
        if self.is_login && !of_guard.is_some_and(|made| made.decision.is_dry_run()) {
            return Some(LoggedDecision::allow(RuleName::Logins, Reason::Recorded));
        }
        let Some(rule) = self.observed_by else {
            return of_guard;
        };
        let reason = if rule.is_record_only() {
            Reason::Recorded
        } else if self.is_caller_an_owner() {
            Reason::Allowed(AllowReason::Owner)
        } else {
            Reason::Deletion
        };
        Some(LoggedDecision::allow(rule, reason))
    }

    /// Returns the decision of the rule that guards the request.
    pub fn decision_of_guard(&self) -> Option<LoggedDecision> {
        let evaluation = self.findings.evaluations()?.decisive();
        let reason = match &self.findings.list {
            Some(list)
                if list.is_unreadable && !matches!(self.progress, Progress::RepliedOutsideApi) =>
            {
                Reason::Denied(Rejection::ListFailed)
            }
            Some(list) if list.has_mismatch => Reason::FilterMismatch,
            _ => evaluation.reason(),
        };
        let mut decision = reason.decision(evaluation.handling);
        if evaluation.result == Ok(AllowReason::KeystoneRefused) && self.progress.has_passed() {
            // Keystone refused the lookup but served the request, which enforce mode never sends.
            decision = Decision::WouldDeny;
        }
        Some(LoggedDecision {
            rule: evaluation.rule,
            decision,
            reason,
        })
    }

    fn is_caller_an_owner(&self) -> bool {
        match (self.subject(), self.caller()) {
            (Some(subject), Some(caller)) => subject.owners.contains(&caller.user_id),
            _ => false,
        }
    }
}
