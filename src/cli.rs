//! The command line: parses the arguments, and runs the command that they name.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::ConfigSource;
use crate::util::printable;
use crate::{check, process, report};

/// An authorization gateway for OpenStack Keystone that restricts callers to their own trusts and keeps an audit log.
///
/// Without a command, trustgate runs the gateway in the foreground. SIGHUP reloads the policy, the
/// TLS files and the service account, and reopens the audit file. SIGTERM finishes the requests in
/// flight and exits.
#[derive(Parser)]
#[command(version, arg_required_else_help = true)]
struct Cli {
    #[command(flatten)]
    source: ConfigSource,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Test the configuration, Keystone and the service account, and exit with status 1 on any error
    Check(check::Options),
    /// Search the audit log
    #[command(subcommand, args = ConfigSource::hidden_overrides())]
    Report(Box<report::Report>),
}

/// Runs `trustgate` with the process's arguments.
pub fn run() -> ExitCode {
    let Cli { source, command } = Cli::parse();
    let outcome = match command {
        Some(Command::Check(options)) => Ok(check::run(&source, &options)),
        Some(Command::Report(report)) => report::run(*report, source.file.as_deref()),
        None => serve(&source),
    };
    outcome.unwrap_or_else(|problem| {
        let _ = writeln!(io::stderr(), "trustgate: {}", printable(&problem));
        ExitCode::FAILURE
    })
}

fn serve(source: &ConfigSource) -> Result<ExitCode, String> {
    process::run(source).map_err(|error| error.to_string())?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests;
