//! The pure stages, opened to `benches/` and `tests/fuzz/`. This is no stable interface.

pub use crate::audit::{ObservedWrite, WriteTarget};
pub use crate::authz::ListFilter;
pub use crate::identity::cache::Cache;
pub use crate::keystone::TokenDetails;
pub use crate::keystone::trust_list::Input;
pub use crate::policy::{
    Created, Identity, Policy, PolicyInput, RuleName, ServiceUser, body, created_in, items_in,
    may_hold_items,
};
pub use crate::reply::vary;
pub use crate::request::token::Token;
pub use crate::request::{Method, head, target};
pub use crate::util::python_json;

/// A policy from the text of its table.
pub fn policy(text: &str) -> Policy {
    toml::from_str(text).expect("the policy is valid")
}

/// A cache with the default settings.
pub fn cache() -> Cache {
    Cache::new(&crate::config::CacheSettings::default())
}
