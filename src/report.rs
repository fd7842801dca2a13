//! `trustgate report`: answers questions from the gateway's logs. No request comes this way.

mod access;
mod entry;
mod envelope;
mod input;
mod names;
mod output;
mod rollout;
mod survey;
mod time;
mod users;

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use jiff::Timestamp;

use crate::util::printable;
use access::Access;
use entry::Request;
use output::{Format, Row};
use rollout::Rollout;
use survey::Survey;

#[derive(Subcommand)]
pub enum Report {
    /// Who saw, changed or tried whose trusts, secrets and account?
    Access {
        #[command(flatten)]
        common: Common,
        /// Only what this user asked for, also with another's trust: an id, or a name in the log
        #[arg(long, value_name = "USER")]
        caller: Option<String>,
        /// Only what may concern this user: an id, or a name in the log
        #[arg(long, value_name = "USER")]
        owner: Option<String>,
    },
    /// What works today in audit mode, and would not under enforce?
    Rollout(Common),
}

#[derive(Args)]
pub struct Common {
    /// Logs in the JSON format, gzipped or not, in any order; standard input by default, or for -
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// From this date or time (UTC unless it has an offset), or an age such as 7d
    #[arg(long, value_name = "T", value_parser = time::start, allow_hyphen_values = true)]
    since: Option<Timestamp>,
    /// Up to this time or age, or to the end of this date
    #[arg(long, value_name = "T", value_parser = time::end, allow_hyphen_values = true)]
    until: Option<Timestamp>,
    /// Ask Keystone for the names that the log lacks, with the OS_* variables
    #[arg(long)]
    names: bool,
    /// A table to read, or rows for a program or a spreadsheet
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
}

/// What a report makes of the guarded requests.
trait Question {
    /// The users of each row, and then its other columns.
    const COLUMNS: (&[&str], &[&str]);
    const NOTHING: &str;

    fn note(&mut self, request: &Request, users: &mut users::Users);

    /// The gravest first.
    fn rows(&self) -> Vec<Row>;

    /// Narrows the rows, once the names are known.
    fn select(&mut self, _: &mut users::Users) -> Result<(), String> {
        Ok(())
    }

    /// What follows the table.
    fn advice(&self, _: &Survey) -> String {
        String::new()
    }
}

pub fn run(report: Report) -> Result<(), String> {
    match report {
        Report::Access {
            common,
            caller,
            owner,
        } => answer(Access::new(caller, owner), &common),
        Report::Rollout(common) => answer(Rollout::default(), &common),
    }
}

fn answer<Q: Question>(mut question: Q, options: &Common) -> Result<(), String> {
    let (since, until) = (options.since, options.until);
    let period = since.unwrap_or(Timestamp::MIN)..=until.unwrap_or(Timestamp::MAX);
    if period.is_empty() {
        return Err("--since is later than --until".into());
    }
    let keystone = options.names.then(names::settings).transpose()?;
    let mut survey = Survey::new(period);
    survey.read(&options.files, |request, users| {
        question.note(request, users)
    })?;
    survey.notes().iter().for_each(|line| say(line));

    if let Some(config) = keystone
        && let Err(problem) = names::look_up(config, &question.rows(), &mut survey.users)
    {
        say(&format!(
            "--names: {problem}. The ids stand in for the names."
        ));
    }
    question.select(&mut survey.users)?;
    let rows = question.rows();
    let text = match options.format {
        Format::Table if rows.is_empty() => Ok(format!("{}\n", Q::NOTHING)),
        Format::Table => output::table(Q::COLUMNS, &rows, &survey.users)
            .map(|table| table + &question.advice(&survey)),
        Format::Json => Ok(output::json(Q::COLUMNS, &rows, &survey.users)),
        Format::Csv => output::csv(Q::COLUMNS, &rows, &survey.users),
    };
    match text.and_then(|text| io::stdout().write_all(text.as_bytes())) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write the report: {error}"))
        }
        _ => Ok(()),
    }
}

fn say(line: &str) {
    // With standard error closed, the report is still of use.
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
