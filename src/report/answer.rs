//! The answers: the rows of `access`, `events` and `rollout`.
//!
//! `access` and `events` share `affected_users.rs`, which finds the users that an event concerns,
//! `filters.rs`, which selects events, and `selection.rs`, which selects users.

pub mod access;
pub mod affected_users;
pub mod events;
pub mod filters;
pub mod items;
pub mod names;
pub mod query;
pub mod record;
pub mod rollout;
pub mod selection;
pub mod sort;
pub mod tokens;
pub mod users;
