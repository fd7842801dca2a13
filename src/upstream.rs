//! The HTTP client for Keystone's backends: DNS discovery, load balancing, connection pooling, TLS
//! and retries. It knows nothing about Keystone's API.

mod address;
mod backend;
mod backends;
mod discovery;
mod error;
mod loop_detection;
mod options;
mod pool;
mod reply;
mod retry;
mod stream;
mod tls_error;
mod transport;

pub use address::{Address, resolve};
pub use backend::{Backend, Health};
pub use discovery::discover;
pub use error::UpstreamError;
pub use loop_detection::has_looped;
pub use options::{Initiator, RetryPolicy, SendOptions};
pub use reply::{BodyStream, Reply};
pub use retry::Upstream;
pub use transport::{MAX_INTERNAL_REPLY_BYTES, Reuse, Transport};
