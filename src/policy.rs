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

pub use body::Write;
pub use caller::{Identity, Role, TrustScope};
pub use decision::{Decision, Grant};
pub use items::{Item, others, shown_in};
pub use matching::Resource;
pub use rules::{Change, Facts, Owners, Route, Rule, RuleName, TRUST};
pub use settings::{Mode, Policy, RuleSettings, Unfiltered, looks_like_id};

#[cfg(test)]
mod tests;
