//! Small helpers that several modules share. None of them knows about Keystone or the rules.

mod lock;
mod object;
pub mod python_json;
pub mod stream;
mod text;
pub mod values;

pub use lock::lock;
pub use object::Object;
pub use text::{enumeration, printable, sha256};
