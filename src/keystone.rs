//! The gateway's own requests to Keystone's API: health checks, token introspection, the service
//! account's login, and the merged list of a caller's trusts.

mod client;
mod health;
mod introspection;
mod login;
pub mod merged_list;
mod service_account;
mod token_reply;

pub use client::{KeystoneClient, KeystoneError, build_request, fetch, fetch_token};
pub use health::{AnsweredBy, HEALTH_PATH_IGNORED};
pub use introspection::{IntrospectionError, Introspector, Validation, validate};
pub use login::log_in;
pub use service_account::ServiceAccount;
pub use token_reply::TokenDetails;
