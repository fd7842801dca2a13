//! Writes rows in each format. A name is a user's text, and stays text in all of them.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};

use serde_json::Value;
use tabwriter::TabWriter;

use super::time::{Tally, short};
use super::users::{User, Users};
use crate::util::printable;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

pub struct Row {
    pub users: Vec<Option<User>>,
    pub words: Vec<String>,
    pub tally: Tally,
}

/// The headings of a row's users, and of its words.
type Columns = (&'static [&'static str], &'static [&'static str]);

pub fn table((people, words): Columns, rows: &[Row], users: &Users) -> io::Result<String> {
    let mut bearers = HashMap::<_, HashSet<User>>::new();
    for &user in rows.iter().flat_map(|row| &row.users).flatten() {
        bearers.entry(users.name(user)).or_default().insert(user);
    }
    let label = |user: User| match users.name(user) {
        Some(name) if bearers[&Some(name)].len() > 1 => format!("{name} ({})", users.id(user)),
        name => name.unwrap_or(users.id(user)).into(),
    };
    // Most logs have no actor, and a long remedy goes last.
    let is_shown =
        |&at: &usize| people[at] != "actor" || rows.iter().any(|row| row.users[at].is_some());
    let shown: Vec<_> = (0..people.len()).filter(is_shown).collect();
    let short_words = words.len() - usize::from(words.ends_with(&["remedy"]));

    let mut bytes = Vec::new();
    let mut table = TabWriter::new(&mut bytes);
    let mut line = |people: Vec<String>, words: &[String], tally: [String; 3]| {
        let (before, after) = words.split_at(short_words);
        let cells = people.iter().chain(before).chain(&tally).chain(after);
        writeln!(
            table,
            "{}",
            cells
                .map(|cell| printable(cell))
                .collect::<Vec<_>>()
                .join("\t")
        )
    };
    let headings: Vec<_> = words.iter().map(|word| word.to_uppercase()).collect();
    let tally = ["COUNT", "FIRST (UTC)", "LAST (UTC)"].map(String::from);
    line(
        shown.iter().map(|&at| people[at].to_uppercase()).collect(),
        &headings,
        tally,
    )?;
    for Row {
        users,
        words,
        tally,
    } in rows
    {
        let nobody = |at| if people[at] == "actor" { "-" } else { "?" };
        let cells = shown
            .iter()
            .map(|&at| users[at].map_or(nobody(at).into(), label));
        line(
            cells.collect(),
            words,
            [
                tally.count.to_string(),
                short(tally.first),
                short(tally.last),
            ],
        )?;
    }
    table.flush()?;
    drop(table);
    Ok(String::from_utf8_lossy(&bytes).into())
}

pub fn json(columns: Columns, rows: &[Row], users: &Users) -> String {
    let keys = keys(columns);
    let object = |row| {
        let pairs = keys.iter().zip(values(row, users));
        let pairs: Vec<_> = pairs
            .map(|(key, value)| format!("\"{key}\":{value}"))
            .collect();
        format!("\n  {{{}}}", printable(&pairs.join(",")))
    };
    let objects: Vec<_> = rows.iter().map(object).collect();
    format!(
        "[{}{}]\n",
        objects.join(","),
        if rows.is_empty() { "" } else { "\n" }
    )
}

pub fn csv(columns: Columns, rows: &[Row], users: &Users) -> io::Result<String> {
    let cell = |value: Value| match value {
        Value::Null => String::new(),
        // A spreadsheet would run it as a formula.
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
            format!("'{}", printable(&text))
        }
        Value::String(text) => printable(&text).into(),
        number => number.to_string(),
    };
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(keys(columns))?;
    for row in rows {
        csv.write_record(values(row, users).map(cell))?;
    }
    let bytes = csv.into_inner().map_err(|error| error.into_error())?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

fn keys((people, words): Columns) -> Vec<String> {
    let people = people
        .iter()
        .flat_map(|&key| [key.into(), format!("{key}_name")]);
    let rest = words.iter().chain(&["count", "first", "last"]);
    people.chain(rest.map(|&key| key.into())).collect()
}

fn values(row: &Row, users: &Users) -> impl Iterator<Item = Value> {
    let both = |user: &Option<User>| [user.map(|u| users.id(u)), user.and_then(|u| users.name(u))];
    let times = [row.tally.first, row.tally.last].map(|time| format!("{time:.3}").into());
    (row.users.iter().flat_map(both).map(Value::from))
        .chain(row.words.iter().cloned().map(Value::from))
        .chain([row.tally.count.into()])
        .chain(times)
}
