//! The single pass over the files, which visits each request and collects facts about the log.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::damage::{Damage, FORMATS, FileStatus};
use super::extract::Extractor;
use super::legacy;
use super::lines::{Line, Lines, STANDARD_INPUT};
use super::request::Request;
use crate::policy::Outcome;
use crate::report::answer::users::Users;
use crate::report::coverage::history::History;
use crate::report::coverage::suppressed::SuppressedAttempts;
use crate::report::time::Period;
use crate::telemetry::{AuditEvent, EventKind};

/// What the files say about the log itself.
pub struct Log {
    pub period: Period,
    pub users: Users,
    pub history: History,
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
        for (index, file) in files.iter().enumerate() {
            reader.read_file(file, &progress_bar(index + 1, files.len()))?;
        }
        reader.visit_unfinished_writes();

        let mut log = reader.log;
        log.history.finish();
        if log.history.lines.count == 0 {
            let mut problems = Vec::from_iter(log.files.iter().flat_map(FileStatus::losses));
            problems.push(format!("No line of the input is from trustgate. {FORMATS}"));
            return Err(problems.join(" "));
        }
        Ok(log)
    }

    fn new(period: Period) -> Self {
        Self {
            period,
            users: Users::default(),
            history: History::new(),
            suppressed: SuppressedAttempts::default(),
            files: Vec::new(),
        }
    }
}

impl<V: FnMut(&Request, &mut Users)> Reader<V> {
    fn read_file(&mut self, file: &Path, progress: &ProgressBar) -> Result<(), String> {
        let name = if file == STANDARD_INPUT {
            "standard input".into()
        } else {
            file.display().to_string()
        };
        let mut lines = Lines::open(file, progress).map_err(|error| format!("{name}: {error}"))?;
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
            if let Line::Whole(bytes) = line {
                status.check_text(bytes);
            }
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
        }
        if extractor.has_unfinished_line() {
            status.record_damage(Damage::Unreadable);
        }
        status.finish()?;
        self.log.files.push(status);
        Ok(())
    }

    fn add(&mut self, mut event: AuditEvent) {
        legacy::migrate_line(&mut event);
        // A `failed attempts suppressed` event counts these lines.
        if event.suppressed == Some(true) {
            return;
        }
        // The log level can remove an ordinary line, so no answer may depend on one.
        if event.seq.is_none() && !legacy::lacks_its_number(&event) {
            self.log.history.ordinary_lines.record(event.time.0);
            return;
        }
        if !self.log.history.add(&event) {
            return;
        }
        if self.log.period.contains(event.time.0) {
            self.match_write(&event);
        }
        match event.kind {
            EventKind::Request if event.outcome.is_some() || event.decision.is_some() => {
                self.visit_request(event);
            }
            EventKind::AttemptsSuppressed => self.log.suppressed.add(&event, self.log.period),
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
        let is_in_period = self.log.period.contains(time);
        (self.visit)(&legacy::migrate_request(event, is_in_period), users);
    }
}

/// Returns the progress bar of one file. It is shown only on a terminal.
fn progress_bar(number: usize, count: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg}: {bytes}").expect("the template is valid");
    ProgressBar::no_length()
        .with_style(style)
        .with_message(format!("Reading file {number} of {count}"))
        .with_finish(ProgressFinish::AndClear)
}
