//! The output of `trustgate check`.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::util::printable;

/// Prints one line for each finding, and remembers whether any was an error.
#[derive(Default)]
pub struct Checklist {
    has_errors: bool,
}

impl Checklist {
    pub fn ok(&mut self, finding: impl Display) {
        print("ok", finding);
    }

    pub fn note(&mut self, finding: impl Display) {
        print("note", finding);
    }

    pub fn warning(&mut self, finding: impl Display) {
        print("warning", finding);
    }

    pub fn error(&mut self, finding: impl Display) {
        self.has_errors = true;
        print("error", finding);
    }

    pub fn exit_code(&self) -> ExitCode {
        if self.has_errors {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        }
    }
}

fn print(level: &str, finding: impl Display) {
    // A finding can quote Keystone.
    let finding = finding.to_string().replace(char::is_control, " ");
    let finding = printable(&finding);
    // With the output closed, the exit status still tells.
    let _ = writeln!(io::stdout(), "{level}: {finding}");
}
