//! What could not be read of one file, and whether that may concern the period.

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;

use super::input::MAX_LINE_BYTES;
use super::time::{Period, Span};

/// So many lines of one kind are named by their number.
const MAX_NAMED: usize = 10;

/// Why a line that may be the gateway's is of no use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    TextFormat,
    /// `journalctl -o json` has left a long message out.
    LeftOut,
    /// It is cut off, garbled, or in an envelope that is not known.
    Unreadable,
    Overlong,
    Binary,
}

pub struct FileStatus {
    name: String,
    period: Period,
    /// The number of the line that is being read.
    pub line: u64,
    good_lines: u64,
    damaged: BTreeMap<Damage, Places>,
    read_error: Option<io::Error>,
    /// A damaged line has no time, so it is placed between the good lines around it.
    last_good_time: Timestamp,
    has_unplaced_damage: bool,
    pub may_concern_period: bool,
}

#[derive(Default)]
struct Places {
    count: u64,
    first_lines: Vec<String>,
}

impl FileStatus {
    pub fn new(name: String, period: Period) -> Self {
        Self {
            name,
            period,
            line: 0,
            good_lines: 0,
            damaged: BTreeMap::new(),
            read_error: None,
            last_good_time: Timestamp::MIN,
            has_unplaced_damage: false,
            may_concern_period: false,
        }
    }

    pub fn note_good(&mut self, time: Timestamp) {
        self.good_lines += 1;
        self.place_damage_before(time);
        self.last_good_time = time;
    }

    pub fn note_damage(&mut self, damage: Damage) {
        self.has_unplaced_damage = true;
        let places = self.damaged.entry(damage).or_default();
        places.count += 1;
        if places.first_lines.len() < MAX_NAMED {
            places.first_lines.push(self.line.to_string());
        }
    }

    pub fn note_read_error(&mut self, error: io::Error) {
        self.has_unplaced_damage = true;
        self.read_error = Some(error);
    }

    pub fn note_end(&mut self) {
        self.place_damage_before(Timestamp::MAX);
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

    /// A sentence for each way in which lines may have been lost.
    pub fn losses(&self) -> Vec<String> {
        let name = &self.name;
        let mut losses = Vec::new();
        if let Some(error) = &self.read_error {
            losses.push(format!(
                "{name}: cannot be read beyond line {}: {error}.",
                self.line
            ));
        }
        for (damage, places) in &self.damaged {
            losses.push(format!("{name}: {}.", damage.describe(places)));
        }
        losses
    }

    /// The losses, and a word if the file is no log at all.
    pub fn problems(&self) -> Vec<String> {
        let name = &self.name;
        let mut problems = Vec::new();
        if self.line == 0 {
            problems.push(format!("{name}: it is empty."));
        } else if self.good_lines == 0 && !self.damaged.contains_key(&Damage::TextFormat) {
            problems.push(format!(
                "{name}: no line in it is from trustgate. A report needs the gateway's standard \
                 error, with one JSON object on each line."
            ));
        }
        problems.extend(self.losses());
        problems
    }
}

impl Damage {
    fn describe(self, places: &Places) -> String {
        let count = places.count;
        let mut lines = format!("line {}", places.first_lines.join(", "));
        if count > MAX_NAMED as u64 {
            lines += " and more";
        }
        match self {
            Self::TextFormat => format!(
                "{count} line(s) in the text format cannot be used. Set server.log_format = \"json\""
            ),
            Self::LeftOut => format!("journalctl has left {count} long line(s) out. Give it --all"),
            Self::Unreadable => format!("{count} line(s) could not be read: {lines}"),
            Self::Overlong => format!("{count} line(s) are over {MAX_LINE_BYTES} bytes: {lines}"),
            Self::Binary => format!(
                "it has binary data, as of a tar archive or of files joined in different encodings \
                 or compressions: {lines}. Unpack it, and name each file"
            ),
        }
    }
}
