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
mod policy;
mod proxy;
mod refusal;
mod reply;
mod request;
mod server;
mod shares;
mod stream;
mod telemetry;
mod text;
mod upstream;
mod values;

pub use cli::run;

/// Locks `mutex` even if a thread panicked with it. Every value that this crate guards is valid
/// between any two statements, and one failed request must not fail all later ones.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
