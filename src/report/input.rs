//! Reading of the input: from the files' names to their lines, events and requests.

mod damage;
mod extract;
pub mod files;
pub mod legacy;
mod lines;
pub mod log;
pub mod request;
