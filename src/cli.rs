//! The command line: parses the arguments, and runs the command that they name.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::ConfigSource;
use crate::util::printable;
use crate::{check, process, report};

/// A gateway for OpenStack Keystone that holds callers to their own trusts, and records who read what.
///
/// Without a command it serves, in the foreground. SIGHUP reloads the policy, the TLS
/// files and the service account. SIGTERM finishes the requests under way and exits.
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
    /// Validate the config, reach Keystone and log the service account in; exit 0 or 1
    Check(check::Options),
    /// Search the audit log
    #[command(subcommand, args = ConfigSource::hidden_overrides())]
    Report(report::Report),
}

/// Runs `trustgate` with the process's arguments.
pub fn run() -> ExitCode {
    let Cli { source, command } = Cli::parse();
    let outcome = match command {
        Some(Command::Check(options)) => Ok(check::run(&source, &options)),
        Some(Command::Report(report)) => report::run(report, source.file.as_deref()),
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
mod tests {
    use clap::CommandFactory;
    use clap_mangen::Man;

    use super::*;

    fn render_commands(parent: &clap::Command, page: &mut Vec<u8>) {
        for command in parent.get_subcommands() {
            let mut text = Vec::new();
            let man = Man::new(command.clone());
            man.render_synopsis_section(&mut text).unwrap();
            man.render_description_section(&mut text).unwrap();
            man.render_options_section(&mut text).unwrap();
            if !command.has_subcommands() {
                writeln!(page, ".SS {}", command.get_bin_name().unwrap()).unwrap();
                for line in String::from_utf8(text).unwrap().lines() {
                    let is_heading = line.starts_with(".SH");
                    writeln!(page, "{}", if is_heading { ".PP" } else { line }).unwrap();
                }
            }
            render_commands(command, page);
        }
    }

    #[test]
    fn the_manual_page_is_made_from_the_definition() {
        let mut cli = Cli::command().disable_help_subcommand(true);
        cli.build();
        let man = Man::new(cli.clone());
        let mut page = Vec::new();
        man.render_title(&mut page).unwrap();
        man.render_name_section(&mut page).unwrap();
        man.render_synopsis_section(&mut page).unwrap();
        man.render_description_section(&mut page).unwrap();
        man.render_options_section(&mut page).unwrap();
        writeln!(page, ".SH COMMANDS").unwrap();
        render_commands(&cli, &mut page);
        writeln!(
            page,
            ".SH SEE ALSO\nThe manual is in /usr/share/doc/trustgate."
        )
        .unwrap();

        let file = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/trustgate.1");
        if std::env::var_os("WRITE_MANUAL").is_some() {
            std::fs::write(file, &page).unwrap();
        }
        let is_current = std::fs::read(file).unwrap() == page;
        assert!(is_current, "run: WRITE_MANUAL=1 cargo test manual_page");
    }
}
