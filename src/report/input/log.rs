//! The single pass over the files, which visits each request and collects facts about the log.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::Value;

use super::damage::{Damage, FileStatus};
use super::extract::Extractor;
use super::legacy;
use super::lines::{Line, Lines, STANDARD_INPUT};
use super::progress::Progress;
use super::request::Request;
use crate::policy::Outcome;
use crate::report::answer::users::Users;
use crate::report::coverage::runs::{Run, find_crashes};
use crate::report::coverage::suppressed::SuppressedAttempts;
use crate::report::time::{Period, Span, Tally};
use crate::telemetry::{AuditEvent, EventKind};

/// What the files say about the log itself.
pub struct Log {
    pub period: Period,
    pub users: Users,
    /// All of the gateway's events and request lines.
    pub lines: Tally,
    /// The runs, by their ids.
    pub runs: BTreeMap<String, Run>,
    /// The time of the events that have no sequence number, as before release 0.3.0.
    pub unnumbered: Span,
    /// The `rules in force` events among those.
    pub unnumbered_policies: BTreeMap<Timestamp, Value>,
    /// The count in each `log lines dropped` line of the period.
    pub dropped: BTreeMap<Timestamp, u64>,
    pub suppressed: SuppressedAttempts,
    pub files: Vec<FileStatus>,
}

struct Reader<V> {
    log: Log,
    visit: V,
    /// The `write started` events whose result has not been read yet, as JSON.
    unfinished_writes: BTreeMap<EventId, String>,
    /// The `write started` events whose result was read first. Files can come in any order.
    finished_writes: BTreeSet<EventId>,
}

/// An event's `run` and `seq`.
type EventId = (String, u64);

impl Log {
    /// Reads `files`, and calls `visit` once for each guarded request in `period`. It fails if no
    /// line is from the gateway.
    pub fn read(
        files: &[PathBuf],
        period: Period,
        visit: impl FnMut(&Request, &mut Users),
    ) -> Result<Self, String> {
        let mut reader = Reader {
            log: Self::new(period),
            visit,
            unfinished_writes: BTreeMap::new(),
            finished_writes: BTreeSet::new(),
        };
        let mut progress = Progress::new(files.len());
        for file in files {
            progress.next_file();
            reader.read_file(file, &mut progress)?;
        }
        reader.visit_unfinished_writes();

        let mut log = reader.log;
        if log.lines.count == 0 {
            return Err(log.problems().join(" "));
        }
        find_crashes(&mut log.runs);
        Ok(log)
    }

    fn new(period: Period) -> Self {
        Self {
            period,
            users: Users::default(),
            lines: Tally::default(),
            runs: BTreeMap::new(),
            unnumbered: Span::EMPTY,
            unnumbered_policies: BTreeMap::new(),
            dropped: BTreeMap::new(),
            suppressed: SuppressedAttempts::default(),
            files: Vec::new(),
        }
    }

    /// Returns the time from the first numbered event to the last.
    pub fn numbered_span(&self) -> Span {
        self.runs.values().map(|run| run.span).collect()
    }

    /// Iterates over the runs that may have served requests during the period.
    pub fn runs_in_period(&self) -> impl Iterator<Item = &Run> {
        self.runs
            .values()
            .filter(|run| self.period.overlaps(run.possible_span()))
    }

    /// Returns the policy of the run that logged last, whatever the period.
    pub fn latest_policy(&self) -> Option<&Value> {
        match self.runs.values().max_by_key(|run| run.span.last) {
            Some(run) => Some(&run.policies.last()?.settings),
            None => self.unnumbered_policies.values().next_back(),
        }
    }

    /// Returns a sentence for each file that could not be read in full.
    pub fn problems(&self) -> Vec<String> {
        self.files.iter().flat_map(FileStatus::problems).collect()
    }

    fn record_unnumbered(&mut self, event: &AuditEvent) {
        let time = event.time.0;
        // Since 0.3.0, a guarded request is numbered whenever it could matter to a report.
        let needs_number = match event.kind {
            EventKind::Request => match event.outcome {
                Some(outcome) => outcome.took_effect(),
                None => event.decision.is_some(),
            },
            EventKind::LinesDropped => false,
            _ => true,
        };
        if needs_number {
            self.unnumbered.join(Span::at(time));
        }
        if let Some(rules) = &event.rules
            && let Ok(settings) = serde_json::from_str(rules.get())
        {
            self.unnumbered_policies.insert(time, settings);
        }
        if event.kind == EventKind::LinesDropped
            && let Some(count) = event.count
            && self.period.contains(time)
        {
            self.dropped.insert(time, count.0);
        }
    }
}

impl<V: FnMut(&Request, &mut Users)> Reader<V> {
    fn read_file(&mut self, file: &Path, progress: &mut Progress) -> Result<(), String> {
        let name = if file == STANDARD_INPUT {
            "standard input".into()
        } else {
            file.display().to_string()
        };
        let mut lines = Lines::open(file).map_err(|error| format!("{name}: {error}"))?;
        let mut status = FileStatus::new(name, self.log.period);
        let mut extractor = Extractor::default();
        loop {
            let line = match lines.next() {
                Ok(Some(line)) => line,
                Ok(None) => break,
                Err(error) => {
                    status.record_read_error(error);
                    break;
                }
            };
            status.line += 1;
            match line {
                Line::Whole(bytes) => extractor.feed(bytes, &mut |found| match found {
                    Ok(event) => {
                        status.record_event(event.time.0);
                        self.add(event);
                    }
                    Err(damage) => status.record_damage(damage),
                }),
                Line::Overlong => status.record_damage(Damage::Overlong),
            }
            progress.show(status.line, &lines);
        }
        if extractor.has_unfinished_line() {
            status.record_damage(Damage::Unreadable);
        }
        status.finish();
        self.log.files.push(status);
        Ok(())
    }

    fn add(&mut self, event: AuditEvent) {
        self.log.lines.record(event.time.0);
        if let (Some(run_id), Some(seq)) = (event.run.as_deref(), event.seq) {
            let run = self.log.runs.entry(run_id.to_owned());
            let is_new = run.or_insert_with(|| Run::new(run_id)).add(&event, seq.0);
            if !is_new {
                return;
            }
            self.match_write(&event, (run_id.to_owned(), seq.0));
        } else if is_suppressed_failure(&event) {
            return;
        } else {
            self.log.record_unnumbered(&event);
        }
        if event.kind == EventKind::AttemptsSuppressed {
            self.log.suppressed.add(&event, self.log.period);
        }
        let is_guarded = event.outcome.is_some() || event.decision.is_some();
        if event.kind == EventKind::Request && is_guarded {
            self.visit_request(event);
        }
    }

    /// Pairs each `write started` event with the `request` event that has its result.
    fn match_write(&mut self, event: &AuditEvent, id: EventId) {
        if event.kind == EventKind::WriteStarted && !self.finished_writes.remove(&id) {
            let json = serde_json::to_string(event).unwrap_or_default();
            self.unfinished_writes.insert(id, json);
        } else if let Some(started_seq) = event.started_seq {
            // A write that ends after the period may still have taken effect within it.
            let is_after_period = self
                .log
                .period
                .until
                .is_some_and(|until| event.time.0 > until);
            let started = (id.0, started_seq.0);
            if !is_after_period && self.unfinished_writes.remove(&started).is_none() {
                self.finished_writes.insert(started);
            }
        }
    }

    fn visit_unfinished_writes(&mut self) {
        for json in take(&mut self.unfinished_writes).values() {
            if let Ok(event) = serde_json::from_str(json) {
                self.visit_request(AuditEvent {
                    outcome: Some(Outcome::Unknown),
                    ..event
                });
            }
        }
    }

    fn visit_request(&mut self, event: AuditEvent) {
        let time = event.time.0;
        let users = &mut self.log.users;
        if let (Some(id), Some(name)) = (&event.caller, &event.caller_name) {
            let user = users.principal(id);
            users.add_name(user, name, time);
        }
        if !self.log.period.contains(time) {
            return;
        }
        let mut request = Request {
            rule: event.rule.unwrap_or(legacy::ONLY_RULE),
            outcome: event.outcome.unwrap_or(Outcome::Unknown),
            event,
        };
        if request.event.outcome.is_none() {
            legacy::upgrade(&mut request);
        }
        (self.visit)(&request, users);
    }
}

/// Returns whether a line without a number is an unidentified caller's request that Keystone failed
/// to answer. That is the only `unknown` outcome that a budget can suppress.
fn is_suppressed_failure(line: &AuditEvent) -> bool {
    let has_failed = line.status.is_some_and(|status| status.0 >= 400);
    line.outcome == Some(Outcome::Unknown) && line.caller.is_none() && has_failed
}
