//! An authorization gateway for OpenStack Keystone. It lets a caller list only their own trusts
//! and passes every other request through.
//!
//! `proxy::Proxy::serve` is the path of every request, and the place to start reading.

mod check;
mod cli;
mod config;
mod connections;
mod gate;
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
