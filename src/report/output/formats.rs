//! The table, JSON and CSV formats. Text from users is escaped in all of them.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;
use tabwriter::TabWriter;

use crate::report::coverage::verdict::Verdict;
use crate::report::time::{Tally, short};
use crate::telemetry::redact::CUT;
use crate::util::printable;

/// A longer cell would widen every row of its table.
const MAX_CELL_CHARS: usize = 100;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
    /// One sentence for each event. Only `events` and `trace` have it
    Text,
    /// The steps as a shell script. Only `trace` has it
    Script,
}

/// A row of one of the reports.
pub trait Row: Serialize + Sized {
    /// The keys that serde writes, in order. A CSV file needs them even if it has no rows.
    const KEYS: &'static [&'static str];
    /// The sentence for a complete answer that has no rows.
    const ALL_CLEAR: &'static str;

    fn table(rows: &[Self]) -> Table;
}

/// The cells of a table, starting with its headings.
#[derive(Default)]
pub struct Table {
    lines: Vec<Vec<String>>,
}

impl Table {
    /// Appends a column.
    pub fn column<R>(&mut self, heading: &str, rows: &[R], cell: impl Fn(&R) -> String) {
        self.lines.resize(1 + rows.len(), Vec::new());
        let cells = [heading.to_owned()]
            .into_iter()
            .chain(rows.iter().map(cell));
        for (line, cell) in self.lines.iter_mut().zip(cells) {
            line.push(shortened(&printable(&cell)));
        }
    }

    /// Appends the columns for a count and its first and last time.
    pub fn tally_columns<R>(&mut self, rows: &[R], tally: impl Fn(&R) -> Tally) {
        self.column("COUNT", rows, |row| tally(row).count.to_string());
        self.column("FIRST (UTC)", rows, |row| short(tally(row).span.first));
        self.column("LAST (UTC)", rows, |row| short(tally(row).span.last));
    }

    fn aligned(&self) -> io::Result<String> {
        let mut bytes = Vec::new();
        let mut writer = TabWriter::new(&mut bytes);
        for line in &self.lines {
            writeln!(writer, "{}", line.join("\t"))?;
        }
        writer.flush()?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

/// Leaves out the middle of a long cell. The ends of a path say the most.
fn shortened(cell: &str) -> String {
    let length = cell.chars().count();
    if length <= MAX_CELL_CHARS {
        return cell.to_owned();
    }
    let kept = (MAX_CELL_CHARS - CUT.len()) / 2;
    let start: String = cell.chars().take(kept).collect();
    let end: String = cell.chars().skip(length - kept).collect();
    format!("{start}{CUT}{end}")
}

/// Labels a client's text that stands in the place of a user's id. It may well be some user's name.
pub fn unknown_id(text: &str) -> String {
    format!("the unknown id {text:?}")
}

/// Labels things by name, and adds the id if several share a name.
#[derive(Default)]
pub struct Labels<'a> {
    ids_by_name: HashMap<&'a str, HashSet<&'a str>>,
}

impl<'a> Labels<'a> {
    pub fn add(&mut self, id: Option<&'a str>, name: Option<&'a str>) {
        if let Some(name) = name {
            self.ids_by_name.entry(name).or_default().extend(id);
        }
    }

    pub fn of(&self, id: Option<&str>, name: Option<&str>) -> String {
        let id = id.unwrap_or("?");
        let Some(name) = name else {
            return id.into();
        };
        let is_shared = self.ids_by_name.get(name).is_some_and(|ids| ids.len() > 1);
        if is_shared {
            format!("{name} ({id})")
        } else {
            name.into()
        }
    }
}

/// Writes the rows as a table, followed by `advice` and the verdict.
pub fn table<R: Row>(
    rows: impl Iterator<Item = io::Result<R>>,
    advice: &str,
    verdict: &Verdict,
    output: &mut impl Write,
) -> io::Result<()> {
    let rows = rows.collect::<io::Result<Vec<R>>>()?;
    let answer = if !rows.is_empty() {
        R::table(&rows).aligned()? + advice
    } else {
        format!("{}\n", no_rows(R::ALL_CLEAR, verdict))
    };
    write!(output, "{answer}\n{verdict}")
}

/// Writes the lines of the events, followed by the verdict.
pub fn text(
    lines: impl Iterator<Item = io::Result<String>>,
    all_clear: &str,
    verdict: &Verdict,
    output: &mut impl Write,
) -> io::Result<()> {
    let mut lines = lines.peekable();
    if lines.peek().is_none() {
        writeln!(output, "{}", no_rows(all_clear, verdict))?;
    }
    for line in lines {
        writeln!(output, "{}", line?)?;
    }
    write!(output, "\n{}", verdict.brief())
}

fn no_rows<'a>(all_clear: &'a str, verdict: &Verdict) -> &'a str {
    if verdict.is_complete() {
        all_clear
    } else {
        "No rows were found, but some may be missing."
    }
}

/// Writes the rows as one JSON array, with a row on each line.
pub fn json<R: Row>(
    rows: impl Iterator<Item = io::Result<R>>,
    output: &mut impl Write,
) -> io::Result<()> {
    let mut is_empty = true;
    for row in rows {
        let before = if is_empty { "[" } else { "," };
        write!(
            output,
            "{before}\n  {}",
            printable(&serde_json::to_string(&row?)?)
        )?;
        is_empty = false;
    }
    writeln!(output, "{}", if is_empty { "[]" } else { "\n]" })
}

/// Writes the rows as CSV.
pub fn csv<R: Row>(
    rows: impl Iterator<Item = io::Result<R>>,
    output: &mut impl Write,
) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(output);
    writer.write_record(R::KEYS).map_err(io_error)?;
    for row in rows {
        let fields = serde_json::to_value(row?)?;
        debug_assert_eq!(
            fields.as_object().map(serde_json::Map::len),
            Some(R::KEYS.len()),
            "a field of the row is missing from its keys"
        );
        let cells = R::KEYS.iter().map(|key| csv_cell(&fields[key]));
        writer.write_record(cells).map_err(io_error)?;
    }
    writer.flush()
}

/// Keeps an error's kind, by which a closed pipe is recognized.
fn io_error(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => error.into(),
    }
}

fn csv_cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        // A spreadsheet in many locales starts a new cell after a semicolon.
        Value::String(text) => Vec::from_iter(printable(text).split(';').map(as_text)).join(";"),
        Value::Array(values) => Vec::from_iter(values.iter().map(csv_cell)).join(","),
        Value::Object(fields) => {
            let pairs = fields
                .iter()
                .map(|(key, value)| format!("{key}={}", value.as_str().unwrap_or_default()));
            csv_cell(&Vec::from_iter(pairs).join(",").into())
        }
        number => number.to_string(),
    }
}

/// Keeps a spreadsheet from running `cell` as a formula.
fn as_text(cell: &str) -> String {
    let start = cell.trim_start_matches(|it: char| it.is_whitespace() || it == '"');
    if start.starts_with(['=', '+', '-', '@']) {
        return format!("'{cell}");
    }
    cell.to_owned()
}
