//! An authorization gateway for OpenStack Keystone. It lets a caller list only their own trusts
//! and passes every other request through.
//!
//! A request passes each stage once, in one direction:
//!
//! ```text
//! request → identity → keystone → policy → reply | upstream
//! ```
//!
//! `request` and `policy` are pure. `gate` runs the stages, `proxy` ties them to pingora, and
//! `server` owns the sockets and signals.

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
mod telemetry;

pub use cli::run;

/// Locks `mutex` even if a thread panicked with it. Every value that this crate guards is valid
/// between any two statements, and one failed request must not fail all later ones.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
