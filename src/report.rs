//! The `trustgate report` commands, which answer a question from the audit log and say whether the
//! answer is complete.
//!
//! ```text
//! input ─┬─► requests ─► answer ───► rows ────┬─► output
//!        └─► runs ─────► coverage ─► verdict ─┘
//! ```

mod answer;
mod coverage;
mod input;
mod output;
mod time;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Subcommand};
use jiff::Timestamp;

use crate::config::Openrc;
use crate::policy::RuleName;
use crate::util::{enumeration, printable};
use answer::access::AccessSummary;
use answer::events::EventSpool;
use answer::names;
use answer::rollout::Rollout;
use answer::selection::{Selection, UserOptions};
use answer::users::Users;
use coverage::checks::Coverage;
use coverage::verdict::Verdict;
use input::files;
use input::log::Log;
use input::request::Request;
use output::formats::{self, Format, Row};
use output::notes;
use time::Period;

const INCOMPLETE_STATUS: u8 = 3;

/// The reports that can be requested.
#[derive(Subcommand)]
pub enum Report {
    /// Summarize who read, changed or tried to access other users' trusts, secrets and accounts
    Access {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        users: UserOptions,
    },
    /// List each of those events in time order, with its replica, client address and item
    Events {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        users: UserOptions,
    },
    /// List the requests that work in audit mode and that enforce mode would deny or shorten
    Rollout(Options),
}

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
    /// Exit with status 3 if the answer is incomplete
    #[arg(long)]
    strict: bool,
    /// Look up user names in Keystone, with the credentials in the OS_* variables
    #[arg(long)]
    names: bool,
    /// The output format
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
}

/// Prints a report. `config` is the file given with `--config`.
pub fn run(report: Report, config: Option<&Path>) -> Result<ExitCode, String> {
    match report {
        Report::Access { options, users } => access(&options, config, &users),
        Report::Events { options, users } => events(&options, config, &users),
        Report::Rollout(options) => rollout(&options, config),
    }
}

fn access(
    options: &Options,
    config: Option<&Path>,
    wanted: &UserOptions,
) -> Result<ExitCode, String> {
    let mut summary = AccessSummary::default();
    let mut log = options.read_log(config, &wanted.given(), |request, users| {
        summary.add(request, wanted.accesses_in(request, users));
    })?;
    let mut selection = Selection::new(wanted, &mut log.users);
    let rows = summary.rows(&mut selection, &log.users);
    options.print(&rows, "", &options.verdict(&log, &selection)?)
}

fn events(
    options: &Options,
    config: Option<&Path>,
    wanted: &UserOptions,
) -> Result<ExitCode, String> {
    let mut spool = EventSpool::new();
    let mut log = options.read_log(config, &wanted.given(), |request, users| {
        spool.add(request, wanted.accesses_in(request, users));
    })?;
    let mut selection = Selection::new(wanted, &mut log.users);
    let rows = spool.rows(&mut selection, &log).map_err(|error| {
        format!("cannot use a temporary file: {error}. Set TMPDIR to a writable directory.")
    })?;
    options.print(&rows, "", &options.verdict(&log, &selection)?)
}

fn rollout(options: &Options, config: Option<&Path>) -> Result<ExitCode, String> {
    let mut rollout = Rollout::default();
    let log = options.read_log(config, &[], |request, users| rollout.add(request, users))?;
    let mut coverage = Coverage::of(&log);
    coverage.require_audit_mode(&options.rules);
    options.print(
        &rollout.rows(&log.users),
        &rollout.advice(&log),
        &coverage.into_verdict(),
    )
}

impl Options {
    /// Reads the log, and calls `visit` once for each guarded request of the period and the rules.
    /// `wanted_users` are the users that the command line names.
    fn read_log(
        &self,
        config: Option<&Path>,
        wanted_users: &[&str],
        mut visit: impl FnMut(&Request, &mut Users),
    ) -> Result<Log, String> {
        // A mistake in the variables should show before the logs are read, which can take a while.
        let openrc = self.names.then(Openrc::read).transpose();
        let openrc = openrc.map_err(|problem| format!("--names: {problem}"))?;
        let period = Period::new(self.since, self.until)?;
        let files = files::to_read(&self.files, config)?;

        let mut log = Log::read(&files, period, |request, users| {
            let is_guarded = |&rule: &RuleName| request.is_guarded_by(rule);
            if self.rules.is_empty() || self.rules.iter().any(is_guarded) {
                visit(request, users);
            }
        })?;
        for line in notes::about(&log) {
            say(&line);
        }
        if let Some(openrc) = openrc {
            names::look_up(&openrc, wanted_users, &mut log.users);
        }
        Ok(log)
    }

    /// Returns the verdict for `access` and `events`.
    fn verdict(&self, log: &Log, selection: &Selection) -> Result<Verdict, String> {
        let is_wanted = |rule: &RuleName| self.rules.is_empty() || self.rules.contains(rule);
        let rules = BTreeSet::from_iter(RuleName::all())
            .into_iter()
            .filter(is_wanted);
        let mut coverage = Coverage::of(log);
        coverage.require_enabled(rules.collect());
        let mut verdict = coverage.into_verdict();
        verdict.gaps.extend(selection.gaps(&log.users)?);
        Ok(verdict)
    }

    /// Prints the rows and the verdict. `advice` is printed below a table.
    fn print<R: Row>(
        &self,
        rows: &[R],
        advice: &str,
        verdict: &Verdict,
    ) -> Result<ExitCode, String> {
        let text = match self.format {
            Format::Table => formats::table(rows, advice, verdict),
            Format::Json => formats::json(rows),
            Format::Csv => formats::csv(rows),
        };
        match text.and_then(|text| io::stdout().write_all(text.as_bytes())) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                return Err(format!("cannot write the report: {error}"));
            }
            _ => {}
        }
        if self.format != Format::Table {
            verdict.to_string().lines().for_each(say);
        }
        if self.strict && !verdict.is_complete() {
            return Ok(ExitCode::from(INCOMPLETE_STATUS));
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn rule_name(text: &str) -> Result<RuleName, String> {
    let name = text.trim().to_lowercase().replace('-', "_");
    name.parse()
        .map_err(|_| format!("expected {}", rule_names()))
}

fn rule_names() -> String {
    enumeration(RuleName::all(), "or")
}

fn say(line: &str) {
    // The report is still useful if standard error is closed.
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
