//! The description of the log on standard error: its span, its policies and its problems.

use super::policies;
use crate::report::input::log::Log;
use crate::report::time::short;

/// The most `log lines dropped` lines that are listed individually.
const MAX_NAMED: usize = 10;

/// Returns the lines of the description.
pub fn about(log: &Log) -> Vec<String> {
    let mut lines = vec![format!(
        "The log has {} lines of trustgate's, from {} to {} UTC.",
        log.history.lines.count,
        short(log.history.lines.span.first),
        short(log.history.lines.span.last)
    )];
    lines.extend(policies::describe(&log.history, log.period));
    lines.extend(gaps(log));
    lines.extend(log.problems());
    lines
}

fn gaps(log: &Log) -> Vec<String> {
    let mut lines = Vec::new();
    for (&time, count) in log.dropped.iter().take(MAX_NAMED) {
        lines.push(format!(
            "Gap: {count} log lines dropped before {}.",
            short(time)
        ));
    }
    if log.dropped.len() > MAX_NAMED
        && let Some((&last, _)) = log.dropped.last_key_value()
    {
        let total = log.dropped.values().copied().fold(0, u64::saturating_add);
        lines.push(format!(
            "In all, {total} were dropped up to {}.",
            short(last)
        ));
    }
    lines
}
