//! Everything that talks to Keystone: its backends, and the calls that the gateway itself makes.

mod backend;
mod backends;
mod client;
mod discovery;
mod fault;
mod health;
mod introspection;
mod link;
mod login;
pub mod own_list;
mod pool;
mod reply;
mod service_account;
mod tls_problem;
mod token_reply;
mod transport;
mod vitals;

pub use backend::Backend;
pub use client::{Call, Client};
pub use discovery::{Discovery, resolve};
pub use fault::Fault;
pub use health::{Fuses, HealthCheck, IGNORED_PATH};
pub use introspection::{Introspector, Unidentified, Verdict, validate};
pub use login::log_in;
pub use reply::{Reply, Rest};
pub use service_account::ServiceAccount;
pub use tls_problem::TlsProblem;
pub use token_reply::{MAX_TOKEN_REPLY_BYTES, TokenDetails};
pub use transport::Transport;
