//! Carries requests to Keystone's backends: finds their addresses, chooses one, connects, and tries
//! another where that is safe. It knows HTTP, and nothing of Keystone's API.

mod attempts;
mod backend;
mod backends;
mod call;
mod discovery;
mod fault;
mod link;
mod pool;
mod reply;
mod tls_problem;
mod transport;

pub use attempts::Upstream;
pub use backend::{Backend, Health};
pub use call::{Call, Resend, Sender};
pub use discovery::{discover, resolve};
pub use fault::Fault;
pub use reply::{Reply, Rest};
pub use transport::{MAX_OWN_REPLY_BYTES, Reuse, Transport};
