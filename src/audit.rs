//! Recording, which writes each request's log line and its audit events. It decides nothing about
//! access.
//!
//! 1. [`RequestLog`] follows one request, and gathers its `Facts`. `observed.rs` matches the writes
//!    that no rule guards, `write_lookups.rs` asks Keystone about a write, and `inspection.rs` and
//!    `logins.rs` read the reply.
//! 2. Pure functions derive the event from those facts. Each of these files uses only the ones before
//!    it: `decision.rs`, `ownership.rs`, `outcome.rs`, `owner.rs`, `item.rs`, `sensitive.rs` and
//!    `event.rs`.
//! 3. `delivery.rs` decides whether there is an event, and whether the request waits for it.

mod actions;
mod decision;
mod delivery;
mod event;
mod facts;
mod inspection;
mod item;
mod late_caller;
mod log;
mod logins;
mod observed;
mod outcome;
mod owner;
mod ownership;
mod sensitive;
mod write_lookups;
mod write_target;

pub use actions::{ACTIONS, ActionKind, Assignment, Entity};
pub use log::{Logged, ReplySummary, RequestLog};
#[cfg(feature = "harness")]
pub use observed::ObservedWrite;
pub use sensitive::sensitivity_of;
pub use write_target::WriteTarget;

#[cfg(test)]
mod tests;
