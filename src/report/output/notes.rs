//! The notes on standard error that describe the log: its span, its policies and its problems.

use jiff::Timestamp;
use serde_json::Value;

use crate::report::input::log::Log;
use crate::report::time::short;

/// The most `log lines dropped` lines that are listed individually.
const MAX_NAMED: usize = 10;

/// Returns the notes, one to a line.
pub fn about(log: &Log) -> Vec<String> {
    let mut notes = vec![format!(
        "The log has {} lines of trustgate's, from {} to {} UTC.",
        log.lines.count,
        short(log.lines.span.first),
        short(log.lines.span.last)
    )];
    notes.extend(policies(log));
    notes.extend(gaps(log));
    notes.extend(log.problems());
    notes
}

/// Describes each policy and each change. Runs are followed separately, so that two replicas with
/// different policies do not look like a change.
fn policies(log: &Log) -> Vec<String> {
    let unnumbered = log
        .unnumbered_policies
        .iter()
        .map(|(&time, settings)| (time, settings));
    let mut histories: Vec<Vec<(Timestamp, &Value)>> = vec![unnumbered.collect()];
    for run in log.runs_in_period() {
        histories.push(
            run.policies
                .iter()
                .map(|rules| (rules.since, &rules.settings))
                .collect(),
        );
    }
    histories.sort_by_key(|history| history.first().map(|(since, _)| *since));

    let mut notes = Vec::new();
    let mut known = Vec::new();
    for history in histories {
        let mut before = None;
        for (since, settings) in history {
            if log.period.until.is_some_and(|until| since > until) {
                break;
            }
            let time = short(since);
            match before {
                Some(before) if before != settings => {
                    notes.push(format!(
                        "The policy changed at {time}: {}.",
                        changes(before, settings)
                    ));
                }
                None if !known.contains(&settings) => {
                    notes.push(format!(
                        "Rules in force at {time}: {}.",
                        changes(&Value::Null, settings)
                    ));
                }
                _ => {}
            }
            before = Some(settings);
            known.push(settings);
        }
    }
    notes
}

fn changes(before: &Value, after: &Value) -> String {
    let mut changes = Vec::new();
    for (rule, settings) in after.as_object().into_iter().flatten() {
        for (key, value) in settings.as_object().into_iter().flatten() {
            let is_unset = before.is_null() && value.as_array().is_some_and(Vec::is_empty);
            if *value != before[rule][key] && !is_unset {
                changes.push(format!("{rule}.{key} = {value}"));
            }
        }
    }
    changes.join(", ")
}

fn gaps(log: &Log) -> Vec<String> {
    let mut notes = Vec::new();
    for (&time, count) in log.dropped.iter().take(MAX_NAMED) {
        notes.push(format!(
            "Gap: {count} log lines dropped before {}.",
            short(time)
        ));
    }
    if log.dropped.len() > MAX_NAMED
        && let Some((&last, _)) = log.dropped.last_key_value()
    {
        let total = log.dropped.values().copied().fold(0, u64::saturating_add);
        notes.push(format!(
            "In all, {total} were dropped up to {}.",
            short(last)
        ));
    }
    notes
}
