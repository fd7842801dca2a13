//! Writes rows in each format. A name is a user's text, and stays text in all of them.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;
use tabwriter::TabWriter;

use super::coverage::Coverage;
use super::time::{Tally, short};
use crate::util::printable;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

pub trait Row: Serialize + Sized {
    /// The keys that serde writes, for the heading of a CSV file, which may have no rows.
    const KEYS: &'static [&'static str];
    /// What a complete answer without rows means.
    const ALL_CLEAR: &'static str;

    fn table(rows: &[Self]) -> Table;
}

/// The lines of a table, the headings first.
#[derive(Default)]
pub struct Table {
    lines: Vec<Vec<String>>,
}

impl Table {
    pub fn column<R>(&mut self, heading: &str, rows: &[R], cell: impl Fn(&R) -> String) {
        self.lines.resize(1 + rows.len(), Vec::new());
        let cells = [heading.to_owned()]
            .into_iter()
            .chain(rows.iter().map(cell));
        for (line, cell) in self.lines.iter_mut().zip(cells) {
            line.push(printable(&cell).into_owned());
        }
    }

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

/// How a table shows users: by name, with the id beside it if two of them share that.
#[derive(Default)]
pub struct Labels<'a> {
    ids_by_name: HashMap<&'a str, HashSet<&'a str>>,
}

impl<'a> Labels<'a> {
    pub fn note(&mut self, id: Option<&'a str>, name: Option<&'a str>) {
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

pub fn table<R: Row>(rows: &[R], advice: &str, coverage: &Coverage) -> io::Result<String> {
    let answer = if !rows.is_empty() {
        R::table(rows).aligned()? + advice
    } else if coverage.is_complete() {
        format!("{}\n", R::ALL_CLEAR)
    } else {
        "No rows were found, but some may be missing.\n".into()
    };
    Ok(format!("{answer}\n{}\n", printable(&coverage.to_string())))
}

/// One array, with a row on each line.
pub fn json<R: Row>(rows: &[R]) -> io::Result<String> {
    if rows.is_empty() {
        return Ok("[]\n".into());
    }
    let mut lines = Vec::new();
    for row in rows {
        lines.push(format!("  {}", printable(&serde_json::to_string(row)?)));
    }
    Ok(format!("[\n{}\n]\n", lines.join(",\n")))
}

pub fn csv<R: Row>(rows: &[R]) -> io::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(R::KEYS)?;
    for row in rows {
        let fields = serde_json::to_value(row)?;
        writer.write_record(R::KEYS.iter().map(|key| csv_cell(&fields[key])))?;
    }
    let bytes = writer.into_inner().map_err(|error| error.into_error())?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn csv_cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        // A spreadsheet would run it as a formula.
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
            format!("'{}", printable(text))
        }
        Value::String(text) => printable(text).into_owned(),
        number => number.to_string(),
    }
}
