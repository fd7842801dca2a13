//! Everything that talks to Keystone: its backends, and the calls that the gateway itself makes.

mod attempts;
mod backends;
mod client;
mod discovery;
mod fault;
mod health;
mod introspection;
pub mod own_list;
mod pool;
mod reply;
mod service_account;
mod token_reply;
mod transport;

pub use backends::Backend;
pub use client::{Call, Client};
pub use discovery::resolve;
pub use fault::Fault;
pub use introspection::{Introspector, Unidentified};
pub use reply::{Reply, Rest};
pub use service_account::log_in;
pub use token_reply::{MAX_TOKEN_REPLY_BYTES, TokenDetails};
pub use transport::Transport;
