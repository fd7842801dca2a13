//! The description of a log's policies: the first in full, and then only what differs.

use std::collections::{HashMap, HashSet};
use std::ptr;

use jiff::Timestamp;
use serde_json::Value;

use crate::report::coverage::history::{History, TEMPORARY_EXEMPTIONS};
use crate::report::time::{Period, short};

/// The most lines that describe policies, and the most replicas that one of them names.
const MAX_LISTED: usize = 20;

/// A policy that a replica has put in force. Old lines name no replica.
struct Adoption<'a> {
    since: Timestamp,
    replica: Option<String>,
    policy: &'a Value,
}

/// One line, for all replicas that made the same change one after the other.
struct Line {
    start: &'static str,
    since: Timestamp,
    replicas: Vec<String>,
    settings: String,
}

/// Returns the lines. Each replica is followed separately, so that two with different policies do
/// not look like a change.
pub fn describe(history: &History, period: Period) -> Vec<String> {
    let mut lines: Vec<Line> = Vec::new();
    let mut by_replica = HashMap::new();
    let mut known = HashSet::new();
    let mut latest = None;
    for adoption in adoptions(history, period) {
        let Adoption {
            since,
            replica,
            policy,
        } = adoption;
        let is_new = known.insert(ptr::from_ref(policy));
        let (start, before, replica) = match (by_replica.insert(replica.clone(), policy), latest) {
            (Some(before), _) => ("The policy changed", before, replica),
            (None, None) => ("Rules in force", &Value::Null, None),
            (None, Some(latest)) if is_new => ("Other rules in force", latest, replica),
            (None, Some(_)) => continue,
        };
        latest = Some(policy);
        let settings = changes(before, policy);
        match lines.last_mut() {
            _ if settings.is_empty() => {}
            Some(line) if line.start == start && line.settings == settings => {
                line.replicas.extend(replica);
            }
            _ => lines.push(Line {
                start,
                since,
                replicas: Vec::from_iter(replica),
                settings,
            }),
        }
    }
    let mut texts = Vec::from_iter(lines.iter().take(MAX_LISTED).map(Line::text));
    if lines.len() > MAX_LISTED {
        let count = lines.len() - MAX_LISTED;
        texts.push(format!("The policy changed {count} more time(s)."));
    }
    texts
}

fn adoptions(history: &History, period: Period) -> Vec<Adoption<'_>> {
    let mut adoptions = Vec::new();
    for (&since, policy) in &history.unnumbered_policies {
        adoptions.push(Adoption {
            since,
            replica: None,
            policy,
        });
    }
    for run in history.runs_in(period) {
        // This keeps a run's policies in their order if its clock was set back.
        let mut since = Timestamp::MIN;
        for logged in run.policies() {
            since = since.max(logged.since);
            adoptions.push(Adoption {
                since,
                replica: Some(history.name_of(run)),
                policy: &logged.settings,
            });
        }
    }
    adoptions.retain(|adoption| period.until.is_none_or(|until| adoption.since <= until));
    adoptions.sort_by_key(|adoption| adoption.since);
    adoptions
}

fn changes<'a>(before: &'a Value, after: &'a Value) -> String {
    let mut changes = Vec::new();
    for (rule, settings) in after.as_object().into_iter().flatten() {
        for (key, value) in settings.as_object().into_iter().flatten() {
            let is_unset = before.is_null() && value.as_array().is_some_and(Vec::is_empty);
            if *value != before[rule][key] && !is_unset {
                changes.push(format!("{rule}.{key} = {value}"));
            }
        }
    }
    // An entry that is gone may simply have expired, which is no change of the policy.
    let entries = |policy: &'a Value| {
        policy[TEMPORARY_EXEMPTIONS]
            .as_array()
            .into_iter()
            .flatten()
    };
    for entry in entries(after) {
        if !entries(before).any(|known| known == entry) {
            changes.push(format!("a temporary exemption {entry}"));
        }
    }
    changes.join(", ")
}

impl Line {
    fn text(&self) -> String {
        let place = match self.replicas.len() {
            0 => String::new(),
            1..=MAX_LISTED => format!(" on {}", self.replicas.join(", ")),
            count => format!(" on {count} replicas"),
        };
        let time = short(self.since);
        format!("{} at {time}{place}: {}.", self.start, self.settings)
    }
}
