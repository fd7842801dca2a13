//! The authorization policy: which requests each rule guards, and whom it allows. Nothing in this
//! module does I/O.
//!
//! Start reading at the table in `rules.rs`.

pub mod body;
mod decision;
mod identity;
mod items;
mod matching;
mod rules;
mod settings;

pub use body::{ChangeKind, WriteRequest};
pub use decision::{AllowReason, Decision, Outcome, Reason, Verdict};
pub use identity::{Identity, Role, TrustScope};
pub use items::{Item, ItemKind, Owners, owners_of_each};
pub use matching::Resource;
pub use rules::{ChangeSource, OwnerSource, PolicyInput, Rule, RuleName, TRUST, USER};
pub use settings::{Mode, Policy, RuleSettings, Unfiltered, looks_like_id};

#[cfg(test)]
mod tests;
