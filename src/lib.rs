//! An authorization gateway for OpenStack Keystone. It lets a caller list only their own trusts,
//! keeps an audit log of who read what, and forwards every other request.
//!
//! `proxy::Proxy::serve` handles every request, and is the place to start reading.

mod audit;
mod authz;
mod check;
mod cli;
mod config;
mod connections;
mod exchange;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod harness;
mod identity;
mod keystone;
mod limiter;
mod policy;
mod process;
mod proxy;
mod reply;
mod report;
mod request;
mod telemetry;
mod upstream;
mod util;

pub use cli::run;
