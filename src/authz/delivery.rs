//! The decision whether a request gets an audit event, and whether it waits for that event.

use crate::policy::{Handling, Outcome};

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

/// The facts about a guarded request that decide the delivery of its events.
#[derive(Clone, Copy)]
pub struct Facts {
    pub handling: Handling,
    pub outcome: Outcome,
    pub is_write: bool,
    /// Whether the request concerns only the caller's own items.
    pub is_own: bool,
    pub has_caller: bool,
    /// Whether the request worked, and enforce mode would have denied or shortened it.
    pub is_for_rollout: bool,
    /// Whether the request has a `write started` event.
    pub has_started: bool,
}

/// Decides what happens to a request's event at `stage`.
pub fn delivery(stage: Stage, facts: Facts) -> Delivery {
    let is_enforced = facts.handling == Handling::Enforce;
    if stage == Stage::BeforeSend {
        return if !facts.is_write || facts.is_own {
            Delivery::Skip
        } else if is_enforced {
            Delivery::WaitOrRefuse
        } else {
            Delivery::Wait
        };
    }

    if facts.has_started {
        // The write is in the log already, and a 503 would invite the client to repeat it.
        return Delivery::Wait;
    }
    // A failed attempt without a valid token is left out, because anyone can make those.
    let is_access =
        facts.outcome.took_effect() || (facts.has_caller && facts.outcome != Outcome::Own);
    if !is_access && !facts.is_for_rollout {
        Delivery::Skip
    } else if facts.is_own {
        Delivery::Queue
    } else if is_enforced && facts.outcome.took_effect() {
        Delivery::WaitOrRefuse
    } else {
        Delivery::Wait
    }
}

#[cfg(test)]
mod tests;
