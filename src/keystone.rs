//! Keystone's API: the gateway's own health checks, introspections and logins, and the parsers for
//! a token and for a list of trusts.

mod client;
mod health;
mod introspection;
mod login;
mod service_account;
mod token_reply;
pub mod trust_list;

pub use client::{KeystoneClient, KeystoneError, build_request, error_message, fetch, fetch_token};
pub use health::{AnsweredBy, HEALTH_PATH_IGNORED};
pub use introspection::{
    Introspect, IntrospectionError, Introspector, Origin, Validation, validate,
};
pub use login::log_in;
pub use service_account::ServiceAccount;
pub use token_reply::TokenDetails;
