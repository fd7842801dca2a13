//! `trustgate report`: answers a question from the gateway's logs, and says whether the answer is
//! complete. No request comes this way.
//!
//! ```text
//! input ─► envelope ─► entry ─┬─► request ─► access or rollout ─► rows ────┬─► output
//! (lines)  (ours)     (fields)└─► runs (numbers and rules) ─────► coverage ┘
//! ```
//!
//! A row counts what the lines say. All that is inferred from older releases' lines is in `legacy.rs`.

mod access;
mod coverage;
mod damage;
mod entry;
mod envelope;
mod input;
mod legacy;
mod log;
mod names;
mod notes;
mod numbers;
mod output;
mod progress;
mod request;
mod rollout;
mod runs;
mod time;
mod users;

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Subcommand};
use jiff::Timestamp;
use strum::VariantArray;

use crate::config::Openrc;
use crate::policy::RuleName;
use crate::util::printable;
use access::Access;
use coverage::Coverage;
use log::Log;
use output::{Format, Row};
use request::Request;
use rollout::Rollout;
use time::Period;
use users::Users;

const INCOMPLETE_STATUS: u8 = 3;

#[derive(Subcommand)]
pub enum Report {
    /// Who saw, changed or tried whose trusts, secrets and account?
    Access {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        selection: access::Selection,
    },
    /// What works today in audit mode, and would not under enforce?
    Rollout(Options),
}

#[derive(Args)]
pub struct Options {
    /// Logs in the JSON format, gzipped or not, in any order; standard input by default, or for -
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// From this date or time (UTC unless it has an offset), or an age such as 7d
    #[arg(long, value_name = "T", value_parser = time::start, allow_hyphen_values = true)]
    since: Option<Timestamp>,
    /// Up to this time or age, or to the end of this date
    #[arg(long, value_name = "T", value_parser = time::end, allow_hyphen_values = true)]
    until: Option<Timestamp>,
    /// Only this rule: trust_list, single_trust, credentials or takeover; may be repeated
    #[arg(long = "rule", value_name = "NAME", value_parser = rule_name, value_delimiter = ',')]
    rules: Vec<RuleName>,
    /// Exit with status 3 if the answer is incomplete
    #[arg(long)]
    strict: bool,
    /// Ask Keystone for the names that the log lacks, with the OS_* variables
    #[arg(long)]
    names: bool,
    /// A table to read, or rows for a program or a spreadsheet
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
}

pub fn run(report: Report) -> Result<ExitCode, String> {
    match report {
        Report::Access { options, selection } => access(&options, &selection),
        Report::Rollout(options) => rollout(&options),
    }
}

fn access(options: &Options, selection: &access::Selection) -> Result<ExitCode, String> {
    let openrc = options.openrc()?;
    let mut access = Access::new(selection);
    let mut log = options.read_log(|request, users| access.note(request, users))?;
    if let Some(openrc) = openrc {
        names::look_up(openrc, access.users(), &mut log.users);
    }

    let mut coverage = Coverage::of(&log);
    coverage.require_on(&log, &options.rules_or_all());
    access.select(&mut log.users, &mut coverage)?;
    options.print(&access.rows(&log.users), "", &coverage)
}

fn rollout(options: &Options) -> Result<ExitCode, String> {
    let openrc = options.openrc()?;
    let mut rollout = Rollout::default();
    let mut log = options.read_log(|request, users| rollout.note(request, users))?;
    if let Some(openrc) = openrc {
        names::look_up(openrc, rollout.users(), &mut log.users);
    }

    let mut coverage = Coverage::of(&log);
    coverage.require_audit(&log, &options.rules);
    options.print(&rollout.rows(&log.users), &rollout.advice(&log), &coverage)
}

impl Options {
    /// A mistake in the variables should show before the logs are read, which may take a while.
    fn openrc(&self) -> Result<Option<Openrc>, String> {
        if !self.names {
            return Ok(None);
        }
        let openrc = Openrc::read().map_err(|problem| format!("--names: {problem}"))?;
        Ok(Some(openrc))
    }

    fn rules_or_all(&self) -> Vec<RuleName> {
        let is_wanted = |rule: &RuleName| self.rules.is_empty() || self.rules.contains(rule);
        RuleName::VARIANTS
            .iter()
            .copied()
            .filter(is_wanted)
            .collect()
    }

    /// Gives `note` each guarded request of the period and the rules asked about, once.
    fn read_log(&self, mut note: impl FnMut(&Request, &mut Users)) -> Result<Log, String> {
        let period = Period::new(self.since, self.until)?;
        let rules = self.rules_or_all();
        let log = Log::read(&self.files, period, |request, users| {
            if rules.contains(&request.rule) {
                note(request, users);
            }
        })?;
        for line in notes::about(&log) {
            say(&line);
        }
        Ok(log)
    }

    /// `advice` follows a table.
    fn print<R: Row>(
        &self,
        rows: &[R],
        advice: &str,
        coverage: &Coverage,
    ) -> Result<ExitCode, String> {
        let text = match self.format {
            Format::Table => output::table(rows, advice, coverage),
            Format::Json => output::json(rows),
            Format::Csv => output::csv(rows),
        };
        match text.and_then(|text| io::stdout().write_all(text.as_bytes())) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                return Err(format!("cannot write the report: {error}"));
            }
            _ => {}
        }
        if self.format != Format::Table {
            say(&coverage.to_string());
        }
        if self.strict && !coverage.is_complete() {
            return Ok(ExitCode::from(INCOMPLETE_STATUS));
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn rule_name(text: &str) -> Result<RuleName, &'static str> {
    let name = text.trim().to_lowercase().replace('-', "_");
    name.parse().or(Err(
        "expected trust_list, single_trust, credentials or takeover",
    ))
}

fn say(line: &str) {
    // With standard error closed, the report is still of use.
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
