//! The single pass over the files, which visits each request and collects facts about the log.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::damage::{Damage, FileStatus};
use super::extract::Extractor;
use super::legacy;
use super::lines::{Line, Lines, STANDARD_INPUT};
use super::progress::Progress;
use super::request::Request;
use crate::policy::Outcome;
use crate::report::answer::users::Users;
use crate::report::coverage::history::History;
use crate::report::coverage::suppressed::SuppressedAttempts;
use crate::report::time::Period;
use crate::request::Method;
use crate::telemetry::{AuditEvent, EventKind};

/// What the files say about the log itself.
pub struct Log {
    pub period: Period,
    pub users: Users,
    pub history: History,
    /// The count in each `log lines dropped` line of the period.
    pub dropped: BTreeMap<Timestamp, u64>,
    pub suppressed: SuppressedAttempts,
    pub files: Vec<FileStatus>,
}

struct Reader<V> {
    log: Log,
    visit: V,
    /// The period's `write started` events whose result has not been read yet, as JSON.
    unfinished_writes: BTreeMap<EventId, String>,
    /// The `write started` events whose result was read first. Files can come in any order.
    finished_writes: BTreeSet<EventId>,
}

/// An event's `run` and `seq`.
type EventId = (String, u64);

impl Log {
    /// Reads `files`, and calls `visit` once for each guarded request, even outside `period`. It fails if no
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
        if log.history.lines.count == 0 {
            return Err(log.problems().join(" "));
        }
        log.history.finish();
        Ok(log)
    }

    fn new(period: Period) -> Self {
        Self {
            period,
            users: Users::default(),
            history: History::new(),
            dropped: BTreeMap::new(),
            suppressed: SuppressedAttempts::default(),
            files: Vec::new(),
        }
    }

    /// Returns a sentence for each file that could not be read in full.
    pub fn problems(&self) -> Vec<String> {
        self.files.iter().flat_map(FileStatus::problems).collect()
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
                Line::Whole(bytes) if status.line == 1 && bytes.trim_ascii() == b"[" => {
                    status.is_json_array = true;
                }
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
        // A `failed attempts suppressed` event counts these lines.
        let is_suppressed = event.suppressed == Some(true) || legacy::is_suppressed(&event);
        if is_suppressed || !self.log.history.add(&event) {
            return;
        }
        let time = event.time.0;
        let is_in_period = self.log.period.contains(time);
        if is_in_period {
            self.match_write(&event);
        }
        match (event.kind, event.count) {
            (EventKind::Request, _) if event.outcome.is_some() || event.decision.is_some() => {
                self.visit_request(event);
            }
            (EventKind::AttemptsSuppressed, _) => self.log.suppressed.add(&event, self.log.period),
            (EventKind::LinesDropped, Some(count)) if is_in_period => {
                self.log.dropped.insert(time, count.0);
            }
            _ => {}
        }
    }

    /// Pairs each `write started` event with the `request` event that has its result. A write that
    /// ends after the period stays unfinished, because it may have taken effect within it.
    fn match_write(&mut self, event: &AuditEvent) {
        let (Some(run), Some(seq)) = (event.run.as_deref(), event.seq) else {
            return;
        };
        if event.kind == EventKind::WriteStarted {
            let id = (run.to_owned(), seq.0);
            if !self.finished_writes.remove(&id) {
                let json = serde_json::to_string(event).unwrap_or_default();
                self.unfinished_writes.insert(id, json);
            }
        } else if let Some(started_seq) = event.started_seq {
            let id = (run.to_owned(), started_seq.0);
            if self.unfinished_writes.remove(&id).is_none() {
                self.finished_writes.insert(id);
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
        if let (Some(id), Some(name)) = (&event.owner, &event.owner_name) {
            let user = users.with_id(id);
            users.add_name(user, name, time);
        }
        let mut request = Request {
            is_in_period: self.log.period.contains(time),
            method: Method::parse(event.method.as_deref().unwrap_or_default()),
            rule: event.rule.unwrap_or(legacy::ONLY_RULE),
            outcome: event.outcome.unwrap_or(Outcome::Unknown),
            event,
        };
        legacy::upgrade(&mut request);
        (self.visit)(&request, users);
    }
}
