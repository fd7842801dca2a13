//! The command line.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::Source;
use crate::{check, server};

/// A gateway for OpenStack Keystone that lets each caller list only their own trusts.
///
/// Without a command it serves, in the foreground. SIGHUP reloads the policy, the TLS
/// certificate and the service account. SIGTERM finishes the requests under way and exits.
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
    Check {
        /// A file with another user's token, to prove that the service account can validate it
        #[arg(long, value_name = "FILE")]
        token_file: Option<PathBuf>,
    },
}

/// Runs `trustgate` with the process's arguments.
pub fn run() -> ExitCode {
    let Cli { source, command } = Cli::parse();
    let succeeded = match command {
        Some(Command::Check { token_file }) => check::run(&source, token_file.as_deref()),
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
