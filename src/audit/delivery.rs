//! The decision whether a request gets an audit event, whether it waits for that event, and which
//! budget pays for it.

use super::facts::{Facts, Ownership, Progress};
use crate::exchange::Caller;
use crate::policy::{ChangeKind, Handling, Outcome};
use crate::telemetry::BudgetKind;

/// What happens to one event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    /// There is no event.
    Skip,
    /// The event is queued, and the request goes on.
    Queue,
    /// The request waits for the event only while the log is fast.
    WaitBriefly,
    /// The request waits for the event, and goes on even if it cannot be written.
    Wait,
    /// The request waits for the event, and is refused if it cannot be written.
    WaitOrRefuse,
}

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttemptKind {
    Read,
    /// A write to the caller's own items.
    OwnWrite,
    /// A write to another user's items, or to items whose owner is not known.
    OtherWrite,
    Login,
}

/// What is known about a request's token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TokenStatus {
    Valid,
    /// Introspection failed or was refused, so the token may be valid.
    Unchecked,
    /// There is none, it is invalid, or the request ended before it was looked at.
    MissingOrInvalid,
}

/// Everything that the delivery of a request's events depends on.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub kind: AttemptKind,
    pub outcome: Outcome,
    pub token: TokenStatus,
    /// Whether a rule in enforce mode guards the request.
    pub is_enforced: bool,
    /// Whether `takeover` finds the write harmless, as it does the disabling of a user.
    pub is_harmless: bool,
    /// Whether enforce mode would have denied or shortened the request.
    pub is_dry_run: bool,
    /// Whether `changes` is on.
    pub records_own_writes: bool,
    /// Whether the request has a `write started` event.
    pub has_start_event: bool,
    /// Whether Keystone has answered with a status that is not an error.
    pub has_succeeded: bool,
}

impl Facts {
    /// Returns what is known about the request's token.
    pub fn token_status(&self) -> TokenStatus {
        match self.findings.caller {
            _ if self.password_user.is_some() => TokenStatus::Valid,
            Caller::Identified(_) => TokenStatus::Valid,
            Caller::Unchecked => TokenStatus::Unchecked,
            Caller::Anonymous => TokenStatus::MissingOrInvalid,
        }
    }

    /// Returns what the delivery of events depends on, if a rule guards or records the request.
    pub fn attempt(&self) -> Option<Attempt> {
        let effect = self.effect()?;
        let kind = if self.is_login {
            AttemptKind::Login
        } else if !self.method.is_write() {
            AttemptKind::Read
        } else if effect.target == Ownership::Own {
            AttemptKind::OwnWrite
        } else {
            AttemptKind::OtherWrite
        };
        let guard = self.findings.guard.as_ref();
        Some(Attempt {
            kind,
            outcome: effect.outcome(),
            token: self.token_status(),
            is_enforced: guard.is_some_and(|guard| guard.rule.handling == Handling::Enforce),
            is_harmless: self.change() == Some(ChangeKind::Profile),
            is_dry_run: self
                .decision_of_guard()
                .is_some_and(|made| made.decision.is_dry_run()),
            records_own_writes: self.records_own_writes,
            has_start_event: self.started_seq.is_some(),
            has_succeeded: matches!(self.progress, Progress::Replied(..400)),
        })
    }
}

impl Attempt {
    /// Decides about the `write started` event, before the request goes to Keystone.
    pub fn start_delivery(self) -> Delivery {
        match self.kind {
            AttemptKind::Read | AttemptKind::Login => Delivery::Skip,
            AttemptKind::OwnWrite if self.records_own_writes => Delivery::Wait,
            AttemptKind::OwnWrite => Delivery::Skip,
            AttemptKind::OtherWrite if self.token == TokenStatus::MissingOrInvalid => {
                Delivery::Skip
            }
            // A user who has filled the disk must not be able to keep an admin from disabling them.
            AttemptKind::OtherWrite if self.is_harmless => Delivery::Wait,
            AttemptKind::OtherWrite if self.is_enforced => Delivery::WaitOrRefuse,
            AttemptKind::OtherWrite => Delivery::Wait,
        }
    }

    /// Returns whether the `write started` event needs room in the shared budget. An identified
    /// caller's write has no budget, because even one that fails can have changed something.
    pub fn is_start_budgeted(self) -> bool {
        self.token != TokenStatus::Valid
    }

    /// Decides about the `request` event, before the client gets its reply.
    pub fn result_delivery(self) -> Delivery {
        match self.kind {
            AttemptKind::Login => Delivery::WaitBriefly,
            AttemptKind::Read if self.outcome == Outcome::Own => self.delivery_for_rollout(),
            AttemptKind::Read if self.outcome.took_effect() => self.delivery_of_disclosure(),
            // The reply unexpectedly shows another user's item.
            AttemptKind::OwnWrite if self.outcome == Outcome::Changed => {
                self.delivery_of_disclosure()
            }
            AttemptKind::OwnWrite if self.records_own_writes || self.has_start_event => {
                Delivery::Wait
            }
            AttemptKind::OwnWrite if self.outcome == Outcome::Unknown => Delivery::Queue,
            AttemptKind::OwnWrite => self.delivery_for_rollout(),
            // A 503 would invite the client to repeat a write that has been carried out.
            AttemptKind::OtherWrite if self.outcome.took_effect() => Delivery::Wait,
            AttemptKind::Read | AttemptKind::OtherWrite => self.delivery_of_failure(),
        }
    }

    /// Returns the budget that pays for the `request` event. Whatever takes effect has none.
    pub fn result_budget(self) -> Option<BudgetKind> {
        match self.outcome {
            // A `write started` event must always be followed by its result.
            _ if self.has_start_event => None,
            Outcome::Refused | Outcome::Nothing => Some(BudgetKind::FailedAttempts),
            // A stranger can make Keystone fail, but cannot make it succeed.
            Outcome::Unknown if self.token != TokenStatus::Valid && !self.has_succeeded => {
                Some(BudgetKind::FailedAttempts)
            }
            Outcome::Own if self.kind == AttemptKind::Read => Some(BudgetKind::Rollout),
            _ => None,
        }
    }

    /// An enforcing rule shows nobody's item without an event.
    fn delivery_of_disclosure(self) -> Delivery {
        if self.is_enforced {
            Delivery::WaitOrRefuse
        } else {
            Delivery::Wait
        }
    }

    /// `report rollout` needs the requests for one's own items that enforce mode would break.
    fn delivery_for_rollout(self) -> Delivery {
        if self.is_dry_run && self.has_succeeded {
            Delivery::Queue
        } else {
            Delivery::Skip
        }
    }

    /// Anyone can send requests without a valid token, so their failures are not events.
    fn delivery_of_failure(self) -> Delivery {
        if self.token == TokenStatus::MissingOrInvalid && !self.has_start_event {
            Delivery::Skip
        } else {
            Delivery::Wait
        }
    }
}

#[cfg(test)]
mod tests;
