//! Reading of the input: from the files' names to their lines, events and requests.

mod damage;
mod extract;
pub mod files;
mod legacy;
mod lines;
pub mod log;
mod progress;
pub mod request;
