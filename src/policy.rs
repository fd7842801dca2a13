//! The authorization policy: which requests each rule guards, and whom it allows. Nothing in this
//! module does I/O.
//!
//! Start reading at the table in `rules.rs`.

pub mod body;
mod decision;
mod evaluate;
mod fingerprint;
mod identity;
mod items;
mod matching;
mod rules;
mod schema;
mod settings;
mod temporary;

pub use body::{ChangeKind, WriteRequest};
pub use decision::{
    AllowReason, Decision, Evaluation, Evaluations, Exemption, Handling, Outcome, Reason,
};
pub use evaluate::PolicyInput;
pub use identity::{Identity, Role, ServiceUser, TrustScope};
pub use items::{
    APPLICATION_CREDENTIAL, Created, DOMAIN, EC2, Item, ItemKind, Owners, ROLE, TRUST, USER,
    created_in, items_in, may_hold_items,
};
pub use matching::{ActiveRule, Resource, RouteMatch};
pub use rules::{RULES, RuleName};
pub use schema::{ChangeSource, OwnerSource, Rule};
pub use settings::{
    DEFAULT_DOMAIN_ID, ListMode, Mode, Policy, RuleSettings, Unfiltered, looks_like_id,
};
pub use temporary::ANY_OWNER;

#[cfg(test)]
mod tests;
