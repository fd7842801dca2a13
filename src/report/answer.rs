//! The answers: the rows of `access`, `events` and `rollout`.
//!
//! `access` and `events` share `affected_users.rs`, which finds the users that an event concerns,
//! and `selection.rs`, which applies the filters.

pub mod access;
mod affected_users;
pub mod events;
pub mod names;
pub mod rollout;
pub mod selection;
pub mod users;
