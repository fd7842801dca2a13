//! Small helpers that several modules share. None of them knows about Keystone or the rules.

mod lock;
pub mod stream;
mod text;
pub mod values;

pub use lock::lock;
pub use text::{enumeration, hex, printable};
