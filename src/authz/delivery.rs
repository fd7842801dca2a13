//! The decision whether a request gets an audit event, whether it waits for that event, and which
//! budget pays for it.

use crate::policy::{Handling, Outcome};
use crate::telemetry::BudgetKind;

/// The point at which a request can get an event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// The request is about to go to Keystone. Its event is `write started`.
    BeforeSend,
    /// The request's result is known. Its event is `request`.
    BeforeReply,
}

/// What happens to the event of one stage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    /// There is no event.
    Skip,
    /// The event is queued, and the request goes on.
    Queue,
    /// The request waits for the event, and goes on even if it cannot be written.
    Wait,
    /// The request waits for the event, and is refused if it cannot be written.
    WaitOrRefuse,
}

/// What is known about a request's token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TokenStatus {
    Valid,
    /// Introspection failed or was refused, so the token may be valid.
    Unchecked,
    /// There is none, it is invalid, or the request ended before it was looked at.
    Absent,
}

/// The facts about a guarded request that decide the delivery of its events.
#[derive(Clone, Copy)]
pub struct Facts {
    pub handling: Handling,
    pub outcome: Outcome,
    pub is_write: bool,
    /// Whether it is a write whose target is not known to be the caller's own.
    pub is_write_to_others: bool,
    /// Whether the request concerns only the caller's own items.
    pub is_own: bool,
    /// Whether it is a write to them, and `changes` is on.
    pub is_recorded_own_write: bool,
    pub token: TokenStatus,
    pub is_exempt: bool,
    /// Whether Keystone has answered with a status that is not an error.
    pub has_worked: bool,
    /// Whether enforce mode would have denied or shortened the request.
    pub would_be_enforced: bool,
}

/// Decides what happens to a request's event at `stage`, if its budget allows the event.
pub fn delivery(stage: Stage, facts: Facts) -> Delivery {
    let is_enforced = facts.handling == Handling::Enforce;
    // Anyone can send requests without a token, so they are events only if they have an effect.
    let is_stranger = facts.token == TokenStatus::Absent;
    if stage == Stage::BeforeSend {
        return if facts.is_recorded_own_write {
            Delivery::Wait
        } else if !facts.is_write || facts.is_own || is_stranger {
            Delivery::Skip
        } else if is_enforced {
            Delivery::WaitOrRefuse
        } else {
            Delivery::Wait
        };
    }

    let is_event = match facts.outcome {
        Outcome::Changed | Outcome::Shown | Outcome::Unknown | Outcome::Login => true,
        Outcome::Refused | Outcome::Nothing => !is_stranger,
        Outcome::Own => facts.would_be_enforced && facts.has_worked,
    };
    // A 503 would invite the client to repeat a write that has been carried out. It is sent only if
    // the reply unexpectedly shows another user's item.
    let may_refuse = is_enforced && facts.outcome.took_effect() && !facts.is_write_to_others;
    if facts.is_recorded_own_write {
        Delivery::Wait
    } else if !is_event {
        Delivery::Skip
    } else if facts.is_own || facts.outcome == Outcome::Login {
        Delivery::Queue
    } else if may_refuse {
        Delivery::WaitOrRefuse
    } else {
        Delivery::Wait
    }
}

/// Returns the budget that pays for a request's event at `stage`. Whatever takes effect has none.
pub fn budget(stage: Stage, facts: Facts) -> Option<BudgetKind> {
    if stage == Stage::BeforeSend {
        let is_enforced_exemption =
            facts.handling == Handling::Enforce && facts.is_exempt && !facts.is_own;
        return (!is_enforced_exemption).then_some(BudgetKind::FailedAttempts);
    }
    match facts.outcome {
        Outcome::Refused | Outcome::Nothing => Some(BudgetKind::FailedAttempts),
        // A stranger can make Keystone fail, but cannot make it succeed.
        Outcome::Unknown if facts.token != TokenStatus::Valid && !facts.has_worked => {
            Some(BudgetKind::FailedAttempts)
        }
        Outcome::Own if !facts.is_write => Some(BudgetKind::Rollout),
        Outcome::Changed | Outcome::Shown | Outcome::Unknown | Outcome::Own | Outcome::Login => {
            None
        }
    }
}

#[cfg(test)]
mod tests;
