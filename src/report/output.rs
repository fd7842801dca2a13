//! Printing: the formats of the rows, and the description of the log on standard error.

pub mod description;
pub mod formats;
mod policies;
pub mod text;
