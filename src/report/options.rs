//! The options that all reports share, and the steps that they control.

use std::collections::BTreeSet;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use jiff::Timestamp;

use super::answer::names::Directory;
use super::answer::users::Users;
use super::coverage::gaps::CoverageGap;
use super::coverage::notes::Note;
use super::coverage::verdict::Verdict;
use super::coverage::{self, Question, Topic};
use super::input::files;
use super::input::log::Log;
use super::input::request::Request;
use super::output::formats::{self, Format, Row};
use super::say;
use super::time::{self, Period};
use crate::config::Openrc;
use crate::policy::RuleName;
use crate::util::enumeration;

const INCOMPLETE_STATUS: u8 = 3;

/// The options that all reports share.
#[derive(Args)]
pub struct Options {
    /// JSON logs, gzipped or not, or directories of them. The default is the audit file of
    /// --config with its rotations, or else standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Start at this date, time or age, such as 2026-12-20, 14:30+02:00 or 7d (UTC by default)
    #[arg(long, value_name = "TIME", value_parser = time::start, allow_hyphen_values = true)]
    since: Option<Timestamp>,
    /// End at this time or age, or at the end of this date
    #[arg(long, value_name = "TIME", value_parser = time::end, allow_hyphen_values = true)]
    until: Option<Timestamp>,
    #[arg(
        long = "rule",
        value_name = "NAME",
        value_parser = rule_name,
        value_delimiter = ',',
        help = format!("Only the routes that this rule guards: {}. May be repeated", rule_names())
    )]
    rules: Vec<RuleName>,
    /// The number of gateways that should be running. Fewer for over 20 minutes make the answer
    /// incomplete
    #[arg(long, value_name = "N", value_parser = replica_count)]
    replicas: Option<usize>,
    /// Exit with status 3 for any incomplete answer, and not only if events are lost or unreadable
    #[arg(long)]
    strict: bool,
    /// Look up names in Keystone, with the credentials in the OS_* variables
    #[arg(long)]
    names: bool,
    /// The output format
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub(super) format: Format,
}

impl Options {
    /// Returns the rules that were named.
    pub(super) fn rules(&self) -> BTreeSet<RuleName> {
        self.rules.iter().copied().collect()
    }

    /// Reads the log, and calls `visit` once for each guarded request.
    pub(super) fn read_log(
        &self,
        config: Option<&Path>,
        visit: impl FnMut(&Request, &mut Users),
    ) -> Result<(Log, Directory), String> {
        // A mistake in the variables should show before the logs are read, which can take a while.
        let openrc = self.names.then(Openrc::read).transpose();
        let openrc = openrc.map_err(|problem| format!("--names: {problem}"))?;
        let period = Period::new(self.since, self.until)?;
        let files = files::to_read(&self.files, config)?;

        let log = Log::read(&files, period, visit)?;
        Ok((log, Directory::open(openrc.as_ref())))
    }

    /// Returns the verdict, as far as it does not depend on the filters.
    pub(super) fn verdict(&self, log: &Log, topic: Topic) -> Verdict {
        let is_about_events = matches!(topic, Topic::Events { .. });
        let question = Question {
            period: log.period,
            now: Timestamp::now(),
            replicas: self.replicas,
            topic,
        };
        let mut verdict = coverage::assess(&log.history, &question);
        for file in log.files.iter().filter(|file| file.may_concern_period) {
            let losses = file.losses().into_iter().map(CoverageGap::Unreadable);
            verdict.gaps.extend(losses);
        }
        for name in log.files.iter().filter_map(|file| file.name_if_foreign()) {
            verdict.notes.push(Note::ForeignFile(name.to_owned()));
        }
        for (id, count) in log.suppressed.by_user() {
            if let Some(id) = id {
                let user = log.users.name_of_id(id).unwrap_or(id).to_owned();
                verdict.notes.push(Note::AttemptsSuppressed { user, count });
            } else if is_about_events {
                verdict.gaps.push(CoverageGap::SharedBudgetSpent { count });
            }
        }
        verdict
    }

    /// Prints the rows and the verdict. `advice` is printed below a table.
    pub(super) fn print<R: Row>(
        &self,
        rows: impl Iterator<Item = io::Result<R>>,
        advice: &str,
        verdict: &Verdict,
    ) -> Result<ExitCode, String> {
        self.print_with(verdict, |output| match self.format {
            Format::Table | Format::Text | Format::Script => {
                formats::table(rows, advice, verdict, output)
            }
            Format::Json => formats::json(rows, output),
            Format::Csv => formats::csv(rows, output),
        })
    }

    /// Fails unless the format is one of these, which the report has.
    pub(super) fn expect_format(&self, formats: &[Format]) -> Result<(), String> {
        if formats.contains(&self.format) {
            return Ok(());
        }
        Err(format!(
            "this report has no --format {}. Use {}.",
            self.format,
            enumeration(formats, "or")
        ))
    }

    /// Lets `write` print the answer, and returns the exit status. With JSON and CSV, the verdict
    /// goes to standard error.
    pub(super) fn print_with(
        &self,
        verdict: &Verdict,
        write: impl FnOnce(&mut BufWriter<StdoutLock>) -> io::Result<()>,
    ) -> Result<ExitCode, String> {
        let mut output = BufWriter::new(io::stdout().lock());
        let written = write(&mut output);
        if let Err(error) = written.and_then(|()| output.flush())
            && error.kind() != ErrorKind::BrokenPipe
        {
            return Err(format!("cannot write the report: {error}"));
        }
        if matches!(self.format, Format::Json | Format::Csv) {
            verdict.to_string().lines().for_each(say);
        }
        if verdict.has_losses() || (self.strict && !verdict.is_complete()) {
            return Ok(ExitCode::from(INCOMPLETE_STATUS));
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn replica_count(text: &str) -> Result<usize, &'static str> {
    let count = text.trim().parse().ok().filter(|&count| count > 0);
    count.ok_or("expected the number of gateways, such as 3")
}

fn rule_name(text: &str) -> Result<RuleName, String> {
    RuleName::from_typed(text).ok_or_else(|| format!("expected {}", rule_names()))
}

fn rule_names() -> String {
    enumeration(BTreeSet::from_iter(RuleName::all()), "or")
}
