//! The rules: which requests each one guards, and whom it lets through. Nothing here does I/O.
//!
//! `rules.rs` has them side by side in one table, and is the place to start reading.

pub mod body;
mod caller;
mod decision;
mod items;
mod matching;
mod rules;
mod settings;

pub use body::{ChangeKind, Write};
pub use caller::{Identity, Role, TrustScope};
pub use decision::{Decision, Grant, Outcome, Reason, Verdict};
pub use items::{Item, ItemKind, Owners, owners_of_each};
pub use matching::Resource;
pub use rules::{Change, Facts, Rule, RuleName, TRUST, Where};
pub use settings::{Mode, Policy, RuleSettings, Unfiltered, looks_like_id};

#[cfg(test)]
mod tests;
