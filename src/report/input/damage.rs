//! Tracking of the parts of a file that could not be read.

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;

use super::lines::MAX_LINE_BYTES;
use crate::report::time::{Period, Span};

/// The most damaged lines of one kind whose numbers are listed.
const MAX_NAMED: usize = 10;
pub const FORMATS: &str = "A report reads the audit file or the gateway's standard error, as JSON \
    lines in plain text or gzip. Pipe any other format through its decompressor or journalctl.";

/// The reason why a line that may be from the gateway cannot be used.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    TextFormat,
    /// The file is one JSON array, whose events are spread over several lines.
    JsonArray,
    /// `journalctl -o json` has omitted a long message.
    LeftOut,
    /// The line is truncated or garbled, or another program quotes it.
    Unreadable,
    Overlong,
    Binary,
}

/// The result of reading one file.
pub struct FileStatus {
    name: String,
    period: Period,
    /// The number of the line that is being read.
    pub line: u64,
    /// Whether the first line is `[` alone. That is harmless if each event has one line.
    pub is_json_array: bool,
    good_lines: u64,
    /// Whether a line before the first event is not text in UTF-8.
    has_other_bytes: bool,
    damaged: BTreeMap<Damage, DamagedLines>,
    read_error: Option<io::Error>,
    /// A damaged line has no time, so it is assumed to lie between the readable lines around it.
    last_good_time: Timestamp,
    has_unplaced_damage: bool,
    pub may_concern_period: bool,
}

#[derive(Default)]
struct DamagedLines {
    count: u64,
    first_lines: Vec<String>,
}

impl FileStatus {
    pub fn new(name: String, period: Period) -> Self {
        Self {
            name,
            period,
            line: 0,
            is_json_array: false,
            good_lines: 0,
            has_other_bytes: false,
            damaged: BTreeMap::new(),
            read_error: None,
            last_good_time: Timestamp::MIN,
            has_unplaced_damage: false,
            may_concern_period: false,
        }
    }

    pub fn check_text(&mut self, line: &[u8]) {
        self.has_other_bytes |= self.good_lines == 0 && str::from_utf8(line).is_err();
    }

    pub fn record_event(&mut self, time: Timestamp) {
        self.good_lines += 1;
        self.place_damage_before(time);
        self.last_good_time = time;
    }

    pub fn record_damage(&mut self, damage: Damage) {
        self.has_unplaced_damage = true;
        let lines_of_kind = self.damaged.entry(damage).or_default();
        lines_of_kind.count += 1;
        if lines_of_kind.first_lines.len() < MAX_NAMED {
            lines_of_kind.first_lines.push(self.line.to_string());
        }
    }

    pub fn record_read_error(&mut self, error: io::Error) {
        self.has_unplaced_damage = true;
        self.read_error = Some(error);
    }

    /// Ends the file. It fails if the file is in some other format, so that it cannot pass for an
    /// empty log.
    pub fn finish(&mut self) -> Result<(), String> {
        let is_binary = self.has_other_bytes || self.damaged.contains_key(&Damage::Binary);
        if is_binary && self.good_lines == 0 {
            return Err(format!(
                "{}: no line in it is readable. {FORMATS}",
                self.name
            ));
        }
        if self.is_json_array && self.good_lines == 0 {
            self.damaged.clear();
            self.record_damage(Damage::JsonArray);
        }
        self.place_damage_before(Timestamp::MAX);
        Ok(())
    }

    fn place_damage_before(&mut self, time: Timestamp) {
        if self.has_unplaced_damage
            && self
                .period
                .overlaps(Span::between(self.last_good_time, time))
        {
            self.may_concern_period = true;
        }
        self.has_unplaced_damage = false;
    }

    /// Returns a sentence for each way in which events may have been lost.
    pub fn losses(&self) -> Vec<String> {
        let name = &self.name;
        let mut losses = Vec::new();
        if let Some(error) = &self.read_error {
            losses.push(format!(
                "{name}: cannot be read beyond line {}: {error}.",
                self.line
            ));
        }
        for (damage, lines_of_kind) in &self.damaged {
            losses.push(format!("{name}: {}.", damage.describe(lines_of_kind)));
        }
        losses
    }

    /// Returns the file's name if it has lines, and none of them can be the gateway's.
    pub fn name_if_foreign(&self) -> Option<&str> {
        let is_foreign = self.line > 0 && self.good_lines == 0 && self.damaged.is_empty();
        is_foreign.then_some(&self.name)
    }
}

impl Damage {
    fn describe(self, lines_of_kind: &DamagedLines) -> String {
        let count = lines_of_kind.count;
        let mut lines = format!("line {}", lines_of_kind.first_lines.join(", "));
        if count > MAX_NAMED as u64 {
            lines += " and more";
        }
        match self {
            Self::TextFormat => format!(
                "{count} line(s) in the text format cannot be used. Set server.log_format = \"json\""
            ),
            Self::JsonArray => "it is a JSON array. Pipe it through jq -c '.[]'".into(),
            Self::LeftOut => {
                format!("journalctl has left {count} long line(s) out. Run it with --all")
            }
            Self::Unreadable => format!("{count} line(s) could not be read: {lines}"),
            Self::Overlong => format!("{count} line(s) are over {MAX_LINE_BYTES} bytes: {lines}"),
            Self::Binary => format!(
                "it has binary data, as of a tar archive or of files joined in different encodings \
                 or compressions: {lines}. Unpack it, and name each file"
            ),
        }
    }
}
