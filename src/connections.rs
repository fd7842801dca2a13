//! Clients' connections: accepts them, does TLS, and runs the HTTP/1 or HTTP/2 loop that hands each
//! request to the proxy.
//!
//! The listener and the loops are the gateway's own. pingora's `Server` cannot bound a head's size
//! or its total time, hides `Content-Length` beside `Transfer-Encoding`, and on SIGTERM waits for a
//! fixed time whether or not requests are left.

mod accept;
mod admission;
mod client_stream;
mod connection;
mod frames;
mod front;
mod http1;
mod http2;
mod http2_body;
mod socket;
mod tls;
mod traffic;

pub use accept::{ListenError, accept, bind};
pub use front::{Front, Shutdown};
pub use tls::Certificate;
pub use traffic::Traffic;
