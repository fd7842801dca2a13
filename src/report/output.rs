//! Printing of the rows, as tables, as data and as sentences.

pub mod formats;
pub mod text;
