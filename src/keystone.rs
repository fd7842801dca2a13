//! The calls that the gateway makes to Keystone for itself: health checks, introspection, the service
//! account's log-in, and the two lists that make up a caller's own trusts.

mod call;
mod health;
mod introspection;
mod login;
pub mod own_list;
mod service_account;
mod token_reply;

pub use call::{Failure, fetch, own_request};
pub use health::{AnsweredBy, HealthCheck, IGNORED_PATH};
pub use introspection::{Introspector, Unidentified, Verdict, validate};
pub use login::log_in;
pub use service_account::ServiceAccount;
pub use token_reply::TokenDetails;
