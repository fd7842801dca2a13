//! Reads the files once. It hands each request on, and keeps what the lines tell of the log itself.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::Value;

use super::damage::{Damage, FileStatus};
use super::entry::{Entry, Kind, text};
use super::envelope::{Found, Unwrapper};
use super::input::{Line, Lines, STANDARD_INPUT};
use super::progress::Progress;
use super::request::Request;
use super::runs::Run;
use super::time::{Period, Span, Tally};
use super::users::Users;

pub struct Log {
    pub period: Period,
    pub users: Users,
    /// All of the gateway's lines.
    pub lines: Tally,
    /// By their ids.
    pub runs: BTreeMap<String, Run>,
    /// The lines that ought to have a number, and have none.
    pub unnumbered: Span,
    /// The `rules in force` among those.
    pub unnumbered_rules: BTreeMap<Timestamp, Value>,
    /// Each time in the period that the gateway has said it dropped lines, and how many.
    pub dropped: BTreeMap<Timestamp, u64>,
    pub files: Vec<FileStatus>,
}

impl Log {
    /// It is an error if no line is the gateway's.
    pub fn read(
        files: &[PathBuf],
        period: Period,
        mut note: impl FnMut(&Request, &mut Users),
    ) -> Result<Self, String> {
        let mut log = Self {
            period,
            users: Users::default(),
            lines: Tally::default(),
            runs: BTreeMap::new(),
            unnumbered: Span::EMPTY,
            unnumbered_rules: BTreeMap::new(),
            dropped: BTreeMap::new(),
            files: Vec::new(),
        };
        let standard_input = [PathBuf::from(STANDARD_INPUT)];
        let files = if files.is_empty() {
            &standard_input
        } else {
            files
        };
        let mut progress = Progress::new(files.len());
        for file in files {
            progress.next_file();
            let status = log.read_file(file, &mut progress, &mut note)?;
            log.files.push(status);
        }
        if log.lines.count == 0 {
            return Err(log.problems().join(" "));
        }
        Ok(log)
    }

    fn read_file(
        &mut self,
        file: &Path,
        progress: &mut Progress,
        note: &mut impl FnMut(&Request, &mut Users),
    ) -> Result<FileStatus, String> {
        let name = if file == STANDARD_INPUT {
            "standard input".into()
        } else {
            file.display().to_string()
        };
        let mut lines = Lines::open(file).map_err(|error| format!("{name}: {error}"))?;
        let mut status = FileStatus::new(name, self.period);
        let mut take = |found: Found, status: &mut FileStatus| match found {
            Found::Ours(entry) => match self.take(entry, note) {
                Ok(time) => status.note_good(time),
                Err(damage) => status.note_damage(damage),
            },
            Found::Damaged(damage) => status.note_damage(damage),
        };

        let mut unwrapper = Unwrapper::default();
        loop {
            let line = match lines.next() {
                Ok(Some(line)) => line,
                Ok(None) => break,
                Err(error) => {
                    status.note_read_error(error);
                    break;
                }
            };
            status.line += 1;
            match line {
                Line::Whole(bytes) => unwrapper.feed(bytes, &mut |found| take(found, &mut status)),
                Line::Overlong => status.note_damage(Damage::Overlong),
            }
            progress.show(status.line, &lines);
        }
        unwrapper.finish(&mut |found| take(found, &mut status));
        status.note_end();
        Ok(status)
    }

    /// Gives the line's time. A line that cannot be used takes no number, and so leaves a hole.
    fn take(
        &mut self,
        entry: &Entry,
        note: &mut impl FnMut(&Request, &mut Users),
    ) -> Result<Timestamp, Damage> {
        let time = entry.time().ok_or(Damage::Unreadable)?;
        match entry.kind() {
            Some(Kind::Request) if entry.is_guarded_request() => {
                self.take_request(entry, time, note)?
            }
            Some(Kind::Rules) => self.take_rules(entry, time)?,
            Some(kind @ (Kind::Start | Kind::Stop)) => match self.run_of(entry) {
                Some((run, seq)) => {
                    run.note_line(seq, time);
                    if kind == Kind::Stop {
                        run.has_stopped = true;
                    }
                }
                None => self.unnumbered.join(Span::at(time)),
            },
            Some(Kind::Dropped) if self.period.overlaps(Span::at(time)) => {
                self.dropped
                    .insert(time, entry.count.ok_or(Damage::Unreadable)?.0);
            }
            _ => {}
        }
        self.lines.note(time);
        Ok(time)
    }

    fn take_request(
        &mut self,
        entry: &Entry,
        time: Timestamp,
        note: &mut impl FnMut(&Request, &mut Users),
    ) -> Result<(), Damage> {
        let request = Request::read(entry, time).ok_or(Damage::Unreadable)?;
        if let Some((run, seq)) = self.run_of(entry) {
            let is_new = run.note_line(seq, time);
            if !is_new {
                return Ok(());
            }
        } else if entry.outcome.is_none() || request.outcome.took_effect() {
            self.unnumbered.join(Span::at(time));
        }

        if let Some(id) = request.caller
            && let Some(name) = text(&entry.caller_name)
        {
            let user = self.users.asker(id);
            self.users.note_name(user, name, time);
        }
        if self.period.overlaps(Span::at(time)) {
            note(&request, &mut self.users);
        }
        Ok(())
    }

    fn take_rules(&mut self, entry: &Entry, time: Timestamp) -> Result<(), Damage> {
        let settings = entry
            .rules
            .and_then(|rules| serde_json::from_str(rules.get()).ok());
        let settings = settings.ok_or(Damage::Unreadable)?;
        let Some((run, seq)) = self.run_of(entry) else {
            self.unnumbered.join(Span::at(time));
            self.unnumbered_rules.insert(time, settings);
            return Ok(());
        };
        let since = text(&entry.since).and_then(|since| since.parse().ok());
        run.note_line(seq, time);
        run.note_rules(settings, since.unwrap_or(time), seq);
        Ok(())
    }

    /// The run and the number of a numbered line.
    fn run_of(&mut self, entry: &Entry) -> Option<(&mut Run, u64)> {
        let seq = entry.seq?.0;
        let id = text(&entry.run)?;
        Some((self.runs.entry(id.to_owned()).or_default(), seq))
    }

    pub fn numbered_span(&self) -> Span {
        let mut span = Span::EMPTY;
        for run in self.runs.values() {
            span.join(run.span);
        }
        span
    }

    pub fn runs_in_period(&self) -> impl Iterator<Item = &Run> {
        self.runs
            .values()
            .filter(|run| self.period.overlaps(run.possible_span()))
    }

    /// The policy of the run that was heard from last, whatever the period.
    pub fn latest_rules(&self) -> Option<&Value> {
        match self.runs.values().max_by_key(|run| run.span.last) {
            Some(run) => Some(&run.rules.last()?.settings),
            None => self.unnumbered_rules.values().next_back(),
        }
    }

    pub fn problems(&self) -> Vec<String> {
        self.files.iter().flat_map(FileStatus::problems).collect()
    }
}
