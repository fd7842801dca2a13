//! Judging of coverage: what the log says about each run, and whether an event may be missing.

pub mod checks;
pub mod notes;
pub mod runs;
mod seq_set;
pub mod suppressed;
pub mod verdict;
