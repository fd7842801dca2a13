//! The command line.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::Source;
use crate::{check, server};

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
}

/// Runs `trustgate` with the process's arguments.
pub fn run() -> ExitCode {
    let Cli { source, command } = Cli::parse();
    let succeeded = match command {
        Some(Command::Check(options)) => check::run(&source, &options),
        None => server::run(&source)
            .inspect_err(|error| drop(writeln!(io::stderr(), "trustgate: {error}")))
            .is_ok(),
    };
    if succeeded {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
