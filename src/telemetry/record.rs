//! What the gate finds out about a request, on its way to the log line. The gate can only write to
//! it, so no decision can depend on what is logged. A later note replaces an earlier one.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::METRICS;
use super::sink::Room;
use crate::policy::{ChangeKind, Decision, Identity, Outcome, Reason, RuleName};
use crate::request::target::Target;

#[derive(Default)]
pub struct Record {
    /// The one that replied, or else the last one tried.
    pub(super) backend: Option<String>,
    pub(super) rule: Option<RuleName>,
    pub(super) target: Option<Target>,
    pub(super) caller: Option<Identity>,
    pub(super) owner: Option<String>,
    pub(super) trustor: Option<String>,
    pub(super) decision: Option<Decision>,
    pub(super) reason: Option<Reason>,
    pub(super) change: Option<ChangeKind>,
    pub(super) shown: Option<BTreeSet<String>>,
    pub(super) outcome: Option<Outcome>,
    pub(super) detail: Option<String>,
    pub(super) room: Option<Room>,
    is_counted: bool,
}

/// The log has no room for a line that must be kept.
pub struct LogFull;

impl Record {
    pub fn set_backend(&mut self, name: &str) {
        self.backend = Some(name.to_owned());
    }

    pub fn set_rule(&mut self, rule: RuleName) {
        self.rule = Some(rule);
    }

    /// The line has only its filters.
    pub fn set_target(&mut self, target: &Target) {
        self.target = Some(target.clone());
    }

    pub fn set_caller(&mut self, caller: &Identity) {
        self.caller = Some(caller.clone());
    }

    pub fn set_owner(&mut self, user_id: &str) {
        self.owner = Some(user_id.to_owned());
    }

    /// For a stored key that has an owner and names a trust besides. `None` is a trustor who could
    /// not be looked up.
    pub fn set_trustor(&mut self, user_id: Option<&str>) {
        self.trustor = Some(user_id.unwrap_or(super::access::HIDDEN).to_owned());
    }

    pub fn set_decision(&mut self, decision: Decision, reason: Reason) {
        self.decision = Some(decision);
        self.reason = Some(reason);
    }

    pub fn set_change(&mut self, kind: ChangeKind) {
        self.change = Some(kind);
    }

    pub fn set_shown(&mut self, users: BTreeSet<String>) {
        self.shown = Some(users);
    }

    /// Note it before each step at which the request may be dropped, as what holds if it is.
    pub fn set_outcome(&mut self, outcome: Outcome) {
        self.outcome = Some(outcome);
    }

    /// What went wrong with Keystone.
    pub fn set_detail(&mut self, detail: impl Display) {
        self.detail = Some(detail.to_string());
    }

    /// Makes sure that the line will be written, even if it lists so many `users`.
    pub fn reserve_room(&mut self, users: usize) -> Result<(), LogFull> {
        self.room = Some(Room::reserve(users).ok_or(LogFull)?);
        Ok(())
    }

    /// Counts the decision, once. Call it before the reply, which may prompt a look at the metrics.
    pub fn count_decision(&mut self) {
        if !self.is_counted
            && let Some(rule) = self.rule
            && let Some(decision) = self.decision
            && let Some(reason) = self.reason
        {
            METRICS.decisions(rule, decision, reason).inc();
            self.is_counted = true;
        }
    }
}
