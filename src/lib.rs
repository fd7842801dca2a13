//! An authorization gateway for OpenStack Keystone. It lets a caller list only their own trusts
//! and passes every other request through.
//!
//! `proxy::Proxy::serve` is the path of every request, and the place to start reading.

mod caller;
mod check;
mod cli;
mod config;
mod gate;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod harness;
mod identity;
mod keystone;
mod lock;
mod policy;
mod proxy;
mod refusal;
mod reply;
mod report;
mod request;
mod server;
mod shares;
mod stream;
mod telemetry;
mod text;
mod upstream;
mod values;

pub use cli::run;
