//! The calls that the gateway makes to Keystone.

mod call;
mod health;
mod introspection;
mod login;
pub mod own_list;
mod service_account;
mod token_reply;

pub use call::{Failure, fetch};
pub use health::{HealthCheck, IGNORED_PATH, Pass};
pub use introspection::{Introspector, Unidentified, Verdict, validate};
pub use login::log_in;
pub use service_account::ServiceAccount;
pub use token_reply::TokenDetails;
