//! The command line: parses the arguments, and runs the command that they name.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{ConfigSource, Overrides};
use crate::util::printable;
use crate::{check, process, report};

const EXAMPLES: &str = "\
Examples:
  trustgate --keystone http://127.0.0.1:5000 --mode audit        Log what would be denied
  trustgate --keystone http://127.0.0.1:5000                     Deny it
  trustgate check --keystone http://127.0.0.1:5000 --endpoints   Look for a way round the gateway
  RUST_LOG=debug trustgate --config trustgate.toml               Log each step of each request";

/// A gateway for OpenStack Keystone that lets each caller list only their own trusts.
/// Without a command, it runs in the foreground.
#[derive(Parser)]
#[command(version, arg_required_else_help = true, after_help = EXAMPLES)]
struct Cli {
    /// The TOML config file
    #[arg(
        short,
        visible_short_alias = 'f',
        long,
        value_name = "FILE",
        global = true
    )]
    config: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Test the configuration, Keystone and the service account, and exit with status 1 on any error
    Check {
        #[command(flatten)]
        overrides: Overrides,
        #[command(flatten)]
        options: check::Options,
    },
    /// Search the audit log
    #[command(subcommand)]
    Report(Box<report::Report>),
}

/// Runs `trustgate` with the process's arguments.
pub fn run() -> ExitCode {
    let Cli {
        config: file,
        overrides,
        command,
    } = Cli::parse();
    if command.is_some() && overrides != Overrides::default() {
        let problem = "only --config may come before a command";
        Cli::command()
            .error(ErrorKind::ArgumentConflict, problem)
            .exit();
    }
    let outcome = match command {
        Some(Command::Check { overrides, options }) => {
            Ok(check::run(&ConfigSource { file, overrides }, &options))
        }
        Some(Command::Report(report)) => report::run(*report, file.as_deref()),
        None => serve(&ConfigSource { file, overrides }),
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
