//! Downstream connections: accepting them, terminating TLS, and the HTTP/1 and HTTP/2 loops that
//! pass each request to the proxy.
//!
//! docs/development.md explains why the gateway does not use pingora's `Server` for this.

mod accept;
mod client_stream;
mod connection;
mod context;
mod frames;
mod head_check;
mod http1;
mod http2;
mod http2_body;
mod listener;
mod socket;
mod tls;

pub use accept::{ListenError, accept, bind, set_connection_options};
pub use context::{ServerContext, Shutdown};
pub use listener::Listener;
pub use tls::Certificate;
