//! Generates the manual page and the shell completions from the command line's definition, and
//! checks that the copies in `conf/` are current.

use std::path::Path;

use clap_complete::{Generator, Shell};
use clap_mangen::Man;

use super::*;

/// Compares `conf/<name>` with `generated`. With `WRITE_MANUAL` set, it first rewrites the file.
fn assert_current(name: &str, generated: &[u8]) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("conf")
        .join(name);
    if std::env::var_os("WRITE_MANUAL").is_some() {
        std::fs::write(&file, generated).unwrap();
    }
    let is_current = std::fs::read(file).unwrap() == generated;
    assert!(
        is_current,
        "conf/{name} is out of date. Run: WRITE_MANUAL=1 cargo test --lib cli"
    );
}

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
    let examples = EXAMPLES
        .trim_start_matches("Examples:\n")
        .replace('-', r"\-");
    writeln!(page, ".SH EXAMPLES\n.nf\n{examples}\n.fi").unwrap();
    writeln!(
        page,
        ".SH SIGNALS\nSIGHUP reloads the policy, the TLS files and the service account, and reopens \
         the audit file. SIGTERM finishes the requests in flight and exits."
    )
    .unwrap();
    writeln!(page, ".SH COMMANDS").unwrap();
    render_commands(&cli, &mut page);
    writeln!(
        page,
        ".SH SEE ALSO\nThe manual is in /usr/share/doc/trustgate."
    )
    .unwrap();
    assert_current("trustgate.1", &page);
}

#[test]
fn the_completions_are_made_from_the_definition() {
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        let mut cli = Cli::command().disable_help_subcommand(true);
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut cli, "trustgate", &mut script);
        let name = format!("completions/{}", shell.file_name("trustgate"));
        assert_current(&name, &script);
    }
}
