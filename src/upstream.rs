//! Carries requests to backends, one attempt at a time. It knows HTTP, and no API.

mod backend;
mod backends;
mod client;
mod discovery;
mod fault;
mod link;
mod pool;
mod reply;
mod tls_problem;
mod transport;

pub use backend::{Backend, Health};
pub use client::{Call, Client, Resend, as_it_is};
pub use discovery::{discover, resolve};
pub use fault::Fault;
pub use reply::{Reply, Rest};
pub use transport::MAX_OWN_REPLY_BYTES;
