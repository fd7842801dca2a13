//! Reads the logs once, and notes what a reader must know of them: their span, gaps and rules.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use jiff::Timestamp;
use serde_json::Value;

use super::entry::{DROPPED, Entry, RULES, Request};
use super::envelope::{Found, Unwrapper};
use super::input::{Lines, Progress};
use super::time::{Tally, short};
use super::users::Users;

/// So many gaps, and so many unreadable lines of a file, are named one by one.
const MAX_NAMED: usize = 10;

pub struct Survey {
    period: RangeInclusive<Timestamp>,
    pub users: Users,
    span: Tally,
    /// The first gaps with their sizes, and all the lines that were dropped.
    gaps: BTreeSet<(Timestamp, u64)>,
    dropped: Tally,
    /// From each start and reload.
    rules: BTreeMap<Timestamp, Value>,
    problems: Vec<String>,
}

/// The count of each kind of line in one file.
#[derive(Default)]
struct Census {
    ours: u64,
    text_format: u64,
    left_out: u64,
    unreadable: u64,
    first_unreadable: Vec<String>,
}

impl Survey {
    pub fn new(period: RangeInclusive<Timestamp>) -> Self {
        Self {
            period,
            users: Users::default(),
            span: Tally::default(),
            gaps: BTreeSet::new(),
            dropped: Tally::default(),
            rules: BTreeMap::new(),
            problems: Vec::new(),
        }
    }

    /// Gives `note` each guarded request of the period. It is an error if no line is the gateway's.
    pub fn read(
        &mut self,
        files: &[PathBuf],
        mut note: impl FnMut(&Request, &mut Users),
    ) -> Result<(), String> {
        let stdin = [PathBuf::from("-")];
        let (files, mut progress) = (
            if files.is_empty() { &stdin } else { files },
            Progress::new(),
        );
        for (index, file) in files.iter().enumerate() {
            let name = if *file == stdin[0] {
                "standard input".into()
            } else {
                file.to_string_lossy()
            };
            let mut lines = Lines::open(file).map_err(|error| format!("{name}: {error}"))?;
            let (mut census, mut unwrapper, mut number) =
                (Census::default(), Unwrapper::default(), 0);
            let mut found = |found: Found, number| {
                let is_read =
                    matches!(found, Found::Ours(entry) if self.take_in(entry, &mut note).is_some());
                census.count(&found, is_read, number);
            };
            let ending = loop {
                match lines.next() {
                    Ok(Some(line)) => unwrapper.feed(line, &mut |kind| found(kind, number + 1)),
                    end => break end.err(),
                }
                number += 1;
                progress.show([index, files.len()], number, &lines);
            };
            unwrapper.finish(&mut |kind| found(kind, number));
            let ending =
                ending.map(|error| format!("cannot be read beyond line {number}: {error}"));
            let problems = ending.into_iter().chain(census.problems(number));
            (self.problems).extend(problems.map(|problem| format!("{name}: {problem}.")));
        }
        (self.span.count > 0)
            .then_some(())
            .ok_or_else(|| self.problems.join(" "))
    }

    fn take_in(
        &mut self,
        entry: &Entry,
        note: &mut impl FnMut(&Request, &mut Users),
    ) -> Option<()> {
        let time = entry.time()?;
        let is_wanted = self.period.contains(&time);
        if let Some(request) = entry.request(time) {
            if let Some((id, name)) = request.caller.zip(request.caller_name) {
                let user = self.users.with_id(id);
                self.users.note_name(user, name, time);
            }
            if is_wanted {
                note(&request, &mut self.users);
            }
        }
        match &*entry.message.as_ref()?.0 {
            RULES => drop(
                self.rules
                    .insert(time, serde_json::from_str(entry.rules?.get()).ok()?),
            ),
            DROPPED if is_wanted => {
                let count = entry.count.as_ref()?.0;
                self.dropped.add(Tally {
                    count,
                    first: time,
                    last: time,
                });
                self.gaps.insert((time, count));
                (self.gaps.len() > MAX_NAMED).then(|| self.gaps.pop_last());
            }
            _ => {}
        }
        self.span.note(time);
        Some(())
    }

    pub fn latest_rules(&self) -> Option<&Value> {
        self.rules.values().next_back()
    }

    pub fn notes(&self) -> Vec<String> {
        let (Tally { count, first, last }, dropped) = (self.span, self.dropped);
        let mut notes = vec![format!(
            "The log has {count} lines of trustgate's, from {} to {} UTC.",
            short(first),
            short(last)
        )];
        let mut before = &Value::Null;
        for (&time, rules) in self.rules.range(..=self.period.end()) {
            let changes = changes(before, rules);
            if !changes.is_empty() {
                let what = if before.is_null() {
                    "Rules in force"
                } else {
                    "The policy changed"
                };
                notes.push(format!("{what} at {}: {changes}.", short(time)));
            }
            before = rules;
        }
        let gap =
            |&(time, count): &_| format!("Gap: {count} log lines dropped before {}.", short(time));
        notes.extend(self.gaps.iter().map(gap));
        if self.gaps.len() == MAX_NAMED {
            notes.push(format!(
                "In all, {} were dropped up to {}.",
                dropped.count,
                short(dropped.last)
            ));
        }
        notes.extend_from_slice(&self.problems);
        notes
    }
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

impl Census {
    fn count(&mut self, found: &Found, is_read: bool, number: u64) {
        match found {
            _ if is_read => self.ours += 1,
            Found::TextFormat => self.text_format += 1,
            Found::LeftOut => self.left_out += 1,
            Found::Ours(_) | Found::Unreadable => {
                self.unreadable += 1;
                if self.first_unreadable.len() < MAX_NAMED {
                    self.first_unreadable.push(number.to_string());
                }
            }
        }
    }

    fn problems(&self, lines: u64) -> impl Iterator<Item = String> {
        let Self {
            ours,
            text_format,
            left_out,
            unreadable,
            ..
        } = *self;
        let places = self.first_unreadable.join(", ");
        let more = if unreadable > MAX_NAMED as u64 {
            " and more"
        } else {
            ""
        };
        [
            (lines == 0, "it is empty".into()),
            (lines > 0 && ours + text_format == 0, "no line in it is from trustgate. A report needs the gateway's standard error, with one JSON object on each line".into()),
            (text_format > 0, format!("{text_format} line(s) in the text format cannot be used. Set server.log_format = \"json\"")),
            (left_out > 0, format!("journalctl has left {left_out} long line(s) out. Give it --all")),
            (unreadable > 0, format!("{unreadable} line(s) could not be read: line {places}{more}")),
        ]
        .into_iter()
        .filter_map(|(applies, problem)| applies.then_some(problem))
    }
}
