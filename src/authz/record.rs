//! The facts that authorization gathers about a request, and their conversion to log fields.

use std::fmt::Display;

use super::delivery::{Delivery, Facts, Stage, TokenStatus, budget, delivery};
use super::outcome::{Effect, Operation, Progress};
use super::ownership::Ownership;
use crate::keystone::IntrospectionError;
use crate::policy::{ActiveRule, ChangeKind, Decision, Identity, Item, Outcome, Reason, RuleName};
use crate::request::is_write;
use crate::request::target::Target;
use crate::telemetry::{AuditEvent, BudgetKind, Count, METRICS, Text, redact};

/// The most users that one event lists as `shown`.
const MAX_SHOWN: usize = 200;

/// What is known about one request. The stages of authorization write to it, and only the log
/// reads it.
pub struct Record {
    /// The backend that replied, or else the last one that was tried.
    pub(super) backend: Option<String>,
    /// The rule whose route matched. It is `None` if the request is not guarded.
    pub(super) active_rule: Option<ActiveRule>,
    pub(super) decision: Option<LoggedDecision>,
    pub(super) target: Option<Target>,
    pub(super) owner: Option<String>,
    /// The trustor of a trust that a stored EC2 key names.
    pub(super) trustor: Option<String>,
    /// The trustee of a trust that is being deleted.
    pub(super) trustee: Option<String>,
    /// The domain that the token is scoped to, if the owner is in it too.
    pub(super) domain: Option<String>,
    pub(super) item_id: Option<String>,
    pub(super) item_type: Option<String>,
    pub(super) change: Option<ChangeKind>,
    pub(super) effect: Effect,
    /// The sequence number of the request's `write started` event.
    pub started_seq: Option<u64>,
    token: TokenStatus,
    caller: Option<Identity>,
    detail: Option<String>,
}

/// A decision, and the rule that made it. That is not always the rule whose route matched.
#[derive(Clone, Copy)]
pub(super) struct LoggedDecision {
    pub rule: RuleName,
    pub decision: Decision,
    pub reason: Reason,
}

impl Record {
    /// Creates the record of a request with this method.
    pub fn new(method: &[u8]) -> Self {
        let operation = if method.eq_ignore_ascii_case(b"GET") {
            Operation::Get
        } else if is_write(method) {
            Operation::Write
        } else {
            Operation::Head
        };
        Self {
            backend: None,
            active_rule: None,
            decision: None,
            target: None,
            owner: None,
            trustor: None,
            trustee: None,
            domain: None,
            item_id: None,
            item_type: None,
            change: None,
            effect: Effect::new(operation),
            started_seq: None,
            token: TokenStatus::Absent,
            caller: None,
            detail: None,
        }
    }

    pub(super) fn set_caller(&mut self, caller: &Identity) {
        self.caller = Some(caller.clone());
        self.token = TokenStatus::Valid;
        self.effect.has_caller = true;
    }

    /// Records why the token's user is not known.
    pub(super) fn set_unidentified(&mut self, error: &IntrospectionError) {
        if error.is_inconclusive() {
            self.token = TokenStatus::Unchecked;
        }
        if let IntrospectionError::Failed(failure) = error {
            self.set_detail(failure);
        }
    }

    /// Returns the user whose budget pays for the request. With impersonation that is the trustee,
    /// who could otherwise use up the trustor's.
    pub fn principal(&self) -> Option<&str> {
        let caller = self.caller.as_ref()?;
        Some(caller.actor().unwrap_or(&caller.user_id))
    }

    /// Records Keystone's own spelling of an item's id, and its type.
    pub(super) fn set_item(&mut self, item: &Item) {
        if let Some(id) = &item.id {
            self.item_id = Some(id.clone());
        }
        if let Some(item_type) = &item.item_type {
            self.item_type = Some(item_type.clone());
        }
    }

    /// Records what went wrong with Keystone.
    pub fn set_detail(&mut self, detail: impl Display) {
        self.detail = Some(detail.to_string());
    }

    /// Records that the gateway refuses the request.
    pub fn set_rejected(&mut self) {
        self.effect.is_rejected = true;
    }

    /// Returns the outcome so far, or `None` if the request is not guarded.
    fn outcome(&self) -> Option<Outcome> {
        self.active_rule?;
        Some(self.effect.outcome())
    }

    /// Decides what happens to the request's event at `stage`.
    pub fn delivery(&self, stage: Stage) -> Delivery {
        let facts = self.facts();
        facts.map_or(Delivery::Skip, |facts| delivery(stage, facts))
    }

    /// Returns the budget that pays for the request's event at `stage`, if any does.
    pub fn budget(&self, stage: Stage) -> Option<BudgetKind> {
        budget(stage, self.facts()?)
    }

    fn facts(&self) -> Option<Facts> {
        let decision = self.decision.map(|made| made.decision);
        let is_write = self.effect.operation == Operation::Write;
        Some(Facts {
            handling: self.active_rule?.handling,
            outcome: self.effect.outcome(),
            is_write,
            is_write_to_others: is_write && self.effect.target != Ownership::Own,
            is_own: self.effect.is_own(),
            token: self.token,
            is_exempt: decision == Some(Decision::Exempt),
            has_worked: matches!(self.effect.progress, Progress::Replied(..400)),
            would_be_enforced: decision.is_some_and(Decision::is_dry_run),
        })
    }

    /// Counts the decision in the metrics, if one was made.
    pub fn count_decision(&self) {
        if let Some(made) = self.decision {
            METRICS
                .decisions(made.rule, made.decision, made.reason)
                .inc();
        }
    }

    /// Returns the facts as the fields of a log event, redacted.
    pub fn to_event(&self) -> AuditEvent<'_> {
        let caller = self.caller.as_ref();
        let impersonated = caller.filter(|caller| caller.actor().is_some());
        let matched_rule = self.active_rule.map(|active| active.rule.name);
        let (shown, shown_count) = self.shown().unzip();
        AuditEvent {
            backend: self.backend.as_deref().map(Text::from),
            rule: self.decision.map(|made| made.rule).or(matched_rule),
            caller: caller.map(|caller| truncated(&caller.user_id)),
            caller_name: caller.and_then(|caller| caller.name.as_deref().map(truncated)),
            actor: impersonated.and_then(Identity::actor).map(truncated),
            trust_id: impersonated.and_then(Identity::trust_id).map(redacted),
            audit_id: caller.and_then(|caller| caller.audit_id.as_deref().map(redacted)),
            owner: self.owner.as_deref().map(redacted),
            trustor: self.trustor().map(redacted),
            trustee: self.trustee.as_deref().map(redacted),
            domain: self.domain.as_deref().map(redacted),
            item_id: self.item_id.as_deref().map(redacted),
            item_type: self.item_type.as_deref().map(redacted),
            filters: self.target.as_ref().map(redact::filters).map(Text::from),
            decision: self.decision.map(|made| made.decision),
            reason: self.decision.map(|made| made.reason.name().into()),
            change: self.change.map(<&str>::from).map(Text::from),
            outcome: self.outcome(),
            shown,
            shown_count,
            detail: self.detail.as_deref().map(truncated),
            started_seq: self.started_seq.map(Count),
            ..AuditEvent::default()
        }
    }

    /// Returns the other users whose items the client receives, and their total number.
    fn shown(&self) -> Option<(Vec<Text<'_>>, Count)> {
        if self.effect.is_rejected || matches!(self.effect.progress, Progress::RepliedOutsideApi) {
            return None;
        }
        match self.effect.reply_items.as_ref()? {
            Ownership::Unknown => None,
            Ownership::Own => Some((Vec::new(), Count(0))),
            Ownership::Others(users) => {
                let listed = users.iter().take(MAX_SHOWN).map(|id| redacted(id));
                Some((listed.collect(), Count(users.len() as u64)))
            }
        }
    }

    /// Returns the trustor, unless the key that names the trust is known not to have been stored.
    fn trustor(&self) -> Option<&str> {
        let is_pending =
            matches!(self.effect.progress, Progress::NotSent) && !self.effect.is_rejected;
        let may_be_stored = is_pending || self.effect.outcome().took_effect();
        self.trustor.as_deref().filter(|_| may_be_stored)
    }
}

fn redacted(id: &str) -> Text<'_> {
    redact::id(id).into()
}

fn truncated(text: &str) -> Text<'_> {
    redact::truncate(text).into()
}
