//! A progress indicator for terminals, which appears once reading has taken a second.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::lines::Lines;

const FIRST_AFTER: Duration = Duration::from_secs(1);
const INTERVAL: Duration = Duration::from_millis(200);
const LINES_BETWEEN_LOOKS_AT_THE_CLOCK: u64 = 256;
const ERASE_LINE: &str = "\r\x1b[K";

pub struct Progress {
    is_on_terminal: bool,
    due: Instant,
    is_shown: bool,
    file: usize,
    files: usize,
}

impl Progress {
    pub fn new(files: usize) -> Self {
        Self {
            is_on_terminal: io::stderr().is_terminal(),
            due: Instant::now() + FIRST_AFTER,
            is_shown: false,
            file: 0,
            files,
        }
    }

    pub fn next_file(&mut self) {
        self.file += 1;
    }

    pub fn show(&mut self, line: u64, lines: &Lines) {
        let may_look = self.is_on_terminal && line % LINES_BETWEEN_LOOKS_AT_THE_CLOCK == 1;
        if !may_look || Instant::now() < self.due {
            return;
        }
        self.due = Instant::now() + INTERVAL;
        self.is_shown = true;
        let mut text = format!("Reading file {} of {}: line {line}", self.file, self.files);
        if let Some(percent) = lines.percent_read() {
            text += &format!(", {percent}%");
        }
        let _ = write!(io::stderr(), "{ERASE_LINE}{text}");
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_shown {
            let _ = write!(io::stderr(), "{ERASE_LINE}");
        }
    }
}
