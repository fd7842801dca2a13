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
mod options;
mod output;
mod time;
mod trace;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Subcommand;

use crate::util::printable;
use answer::access::AccessSummary;
use answer::events::EventRow;
use answer::filters::FilterOptions;
use answer::names::Names;
use answer::query::Query;
use answer::record::Record;
use answer::rollout::Rollout;
use answer::sort::Sorter;
use coverage::Topic;
use options::Options;
use output::formats::{self, Format, Row};
use output::text;
use trace::command::TraceOptions;

/// The reports that can be requested.
#[derive(Subcommand)]
pub enum Report {
    /// Summarize the recorded reads, changes, logins and failed attempts, by caller and owner
    Access {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        filters: FilterOptions,
    },
    /// List each of those events in time order, with its replica, client address and item
    Events {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        filters: FilterOptions,
    },
    /// List the requests that work in audit mode and that enforce mode would deny or shorten
    Rollout(Options),
    /// Follow an intruder from a compromised account, and print the commands that undo the breach
    #[command(
        mut_arg("since", |since| since.required(true)),
        mut_arg("rules", |rules| rules.hide(true)),
        mut_arg("format", |format| {
            format.default_value("text").hide_possible_values(true).help("The output format: text, script or json")
        })
    )]
    Trace {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        start: TraceOptions,
    },
}

/// Prints a report. `config` is the file given with `--config`.
pub fn run(report: Report, config: Option<&Path>) -> Result<ExitCode, String> {
    match report {
        Report::Access { options, filters } => access(&options, config, &filters),
        Report::Events { options, filters } => events(&options, config, &filters),
        Report::Rollout(options) => rollout(&options, config),
        Report::Trace { options, start } => trace::command::run(options, config, start),
    }
}

fn access(
    options: &Options,
    config: Option<&Path>,
    filters: &FilterOptions,
) -> Result<ExitCode, String> {
    options.expect_format(&[Format::Table, Format::Json, Format::Csv])?;
    let mut summary = AccessSummary::default();
    let mut query = Query::run(options, config, filters, |request, accesses| {
        summary.add(request, accesses);
    })?;
    summary.select(&mut query.selection, &query.log.users);
    query.finish()?;
    let rows = summary.rows(&query.log.users).into_iter().map(Ok);
    options.print(rows, "", &query.verdict)
}

fn events(
    options: &Options,
    config: Option<&Path>,
    filters: &FilterOptions,
) -> Result<ExitCode, String> {
    options.expect_format(&[Format::Table, Format::Text, Format::Json, Format::Csv])?;
    let mut sorter = Sorter::new();
    let mut query = Query::run(options, config, filters, |request, accesses| {
        if !accesses.is_empty() {
            sorter.add(&Record::of(request, accesses));
        }
    })?;
    let sorted = sorter.finish().map_err(temporary_file_problem)?;
    // The verdict and the names depend on all of the rows, and are needed before the first.
    let note_and_skip = |accesses| {
        query.selection.select_each(accesses, &query.log.users);
        Vec::new()
    };
    for record in sorted.records(note_and_skip) {
        record.map_err(temporary_file_problem)?;
    }
    query.finish()?;

    let Query {
        log,
        directory,
        mut selection,
        verdict,
    } = query;
    let records = sorted.records(|accesses| selection.select_each(accesses, &log.users));
    if options.format == Format::Text {
        let mut names = Names::new(&log.users, directory);
        let lines = records.map(|record| Ok(text::line(&record?, &mut names)));
        return options.print_with(&verdict, |output| {
            formats::text(lines, EventRow::ALL_CLEAR, &verdict, output)
        });
    }
    options.print(EventRow::of_each(records, &log), "", &verdict)
}

fn rollout(options: &Options, config: Option<&Path>) -> Result<ExitCode, String> {
    options.expect_format(&[Format::Table, Format::Json, Format::Csv])?;
    let rules = options.rules();
    if let Some(rule) = rules.iter().find(|rule| rule.is_record_only()) {
        return Err(format!(
            "{rule} only records, so there is nothing to roll out. Leave it out of --rule."
        ));
    }
    let mut rollout = Rollout::default();
    let (mut log, mut directory) = options.read_log(config, |request, users| {
        if request.is_in_period && request.is_guarded_by_any(&rules) {
            rollout.add(request, users);
        }
    })?;
    directory.add_names(rollout.callers(), &mut log.users);
    let verdict = options.verdict(&log, Topic::Rollout { rules });
    let rows = rollout.rows(&log.users).into_iter().map(Ok);
    options.print(rows, &rollout.advice(&log), &verdict)
}

fn temporary_file_problem(error: io::Error) -> String {
    format!("cannot use a temporary file: {error}. Set TMPDIR to a writable directory.")
}

fn say(line: &str) {
    // The report is still useful if standard error is closed.
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
