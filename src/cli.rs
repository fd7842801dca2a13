//! The command line.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::Source;
use crate::text::printable;
use crate::{check, report, server};

/// A gateway for OpenStack Keystone that lets each caller list only their own trusts.
///
/// Without a command it serves, in the foreground. SIGHUP reloads the policy, the TLS
/// files and the service account. SIGTERM finishes the requests under way and exits.
#[derive(Parser)]
#[command(version, arg_required_else_help = true)]
struct Cli {
    #[command(flatten)]
    source: Source,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Validate the config, reach Keystone and log the service account in; exit 0 or 1
    Check(check::Options),
    /// Answer a question from the gateway's logs; it needs no config and no Keystone
    #[command(subcommand)]
    Report(report::Report),
}

/// Runs `trustgate` with the process's arguments.
pub fn run() -> ExitCode {
    let Cli { source, command } = Cli::parse();
    let outcome = match command {
        Some(Command::Check(options)) if check::run(&source, &options) => Ok(()),
        Some(Command::Check(_)) => return ExitCode::FAILURE,
        Some(Command::Report(report)) => report::run(report),
        None => server::run(&source).map_err(|error| error.to_string()),
    };
    outcome.map_or_else(
        |problem| {
            let _ = writeln!(io::stderr(), "trustgate: {}", printable(&problem));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
