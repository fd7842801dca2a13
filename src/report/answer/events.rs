//! `report events`, which lists each access with its time, replica, client and item.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::access::{AccessColumns, AccessRow};
use super::affected_users::Access;
use super::details::{Columns, Details};
use super::names::Names;
use super::selection::Selection;
use super::spool::{Position, SpoolReader, SpoolWriter};
use super::users::Users;
use crate::report::coverage::runs::Run;
use crate::report::input::log::Log;
use crate::report::input::request::Request;
use crate::report::output::formats::{Labels, Row, Table};
use crate::report::output::text;
use crate::report::time::short;
use crate::telemetry::{LogTime, Text};

/// The events that may become rows.
pub struct EventSpool(SpoolWriter);

/// The events that have rows, in the order in which they are printed.
pub struct SelectedEvents {
    spool: SpoolReader,
    positions: Vec<Position>,
}

/// One event, with those of its accesses that the filters select.
pub struct SelectedEvent<'a> {
    pub time: Timestamp,
    pub run: Option<&'a Run>,
    pub accesses: Vec<Access>,
    pub details: Details,
}

/// The part of a spooled event that selects and orders it.
#[derive(Deserialize, Serialize)]
struct Head<'a> {
    millisecond: i64,
    #[serde(borrow)]
    run: Option<Text<'a>>,
    seq: Option<u64>,
    accesses: Vec<Access>,
}

/// One row of `report events`. An event that affects several users has a row for each.
#[derive(Serialize)]
pub struct EventRow<'a> {
    time: LogTime,
    host: Option<&'a str>,
    client: Option<String>,
    #[serde(flatten)]
    access: AccessColumns<'a>,
    #[serde(flatten)]
    details: Columns,
    #[serde(skip)]
    enabled: Option<bool>,
    #[serde(skip)]
    listen: Option<&'a str>,
}

impl EventSpool {
    /// Creates an empty spool.
    pub fn new() -> Self {
        Self(SpoolWriter::new())
    }

    /// Stores the `accesses` of one request.
    pub fn add(&mut self, request: &Request, accesses: Vec<Access>) {
        if accesses.is_empty() {
            return;
        }
        let event = &request.event;
        let head = Head {
            millisecond: request.time().as_millisecond(),
            run: event.run.clone(),
            seq: event.seq.map(|seq| seq.0),
            accesses,
        };
        self.0.push(&head, &Details::of(request));
    }

    /// Finds the events that have rows, and sorts them by time.
    pub fn select(self, selection: &mut Selection, log: &Log) -> io::Result<SelectedEvents> {
        let mut spool = self.0.finish()?;
        let mut selected = Vec::new();
        spool.scan(|json, position| {
            let head: Head = serde_json::from_slice(json)?;
            let mut has_rows = false;
            for access in head.accesses {
                has_rows |= !selection.select(access, &log.users).is_empty();
            }
            if has_rows {
                let run = run_of(&head.run, log);
                let seq = head.seq.unwrap_or_default();
                selected.push((head.millisecond, run, seq, position));
            }
            Ok(())
        })?;
        selected.sort_by_key(|&(time, run, seq, _)| {
            (time, run.map(|run| (&run.host, &run.listen)), seq)
        });
        let positions = selected
            .into_iter()
            .map(|(.., position)| position)
            .collect();
        Ok(SelectedEvents { spool, positions })
    }
}

impl SelectedEvents {
    /// Iterates over the events, reading each when it is needed.
    pub fn events<'a>(
        self,
        mut selection: Selection<'a>,
        log: &'a Log,
    ) -> impl Iterator<Item = io::Result<SelectedEvent<'a>>> {
        let mut spool = self.spool;
        self.positions.into_iter().map(move |position| {
            let (head, details): (Head, Details) = spool.read(position)?;
            let accesses = head.accesses.into_iter();
            Ok(SelectedEvent {
                time: Timestamp::from_millisecond(head.millisecond).map_err(io::Error::other)?,
                run: run_of(&head.run, log),
                accesses: accesses
                    .flat_map(|access| selection.select(access, &log.users))
                    .collect(),
                details,
            })
        })
    }
}

impl<'a> SelectedEvent<'a> {
    /// Returns a row for each selected access.
    pub fn rows(&self, users: &'a Users) -> Vec<EventRow<'a>> {
        let mut rows = Vec::new();
        for access in &self.accesses {
            rows.push(EventRow {
                time: LogTime(self.time),
                host: self.run.and_then(|run| run.host.as_deref()),
                client: self.details.client.clone(),
                access: AccessColumns::new(access, users),
                details: self.details.columns.clone(),
                enabled: self.details.extras.enabled,
                listen: self.run.and_then(|run| run.listen.as_deref()),
            });
        }
        rows.sort_by_key(|row| row.access.owner);
        rows
    }

    /// Returns the event as one line of text.
    pub fn line(&self, names: &mut Names) -> String {
        text::line(self.time, &self.accesses, &self.details, names)
    }
}

fn run_of<'a>(id: &Option<Text>, log: &'a Log) -> Option<&'a Run> {
    log.history.runs.get(id.as_deref()?)
}

impl EventRow<'_> {
    /// Returns how the user logged in, or the action and what it changed.
    fn detail(&self) -> Option<String> {
        if let Some(methods) = &self.details.methods {
            return Some(methods.join(","));
        }
        let state = self
            .enabled
            .map(|enabled| if enabled { "enabled" } else { "disabled" });
        let action = self.details.action.as_deref();
        let mut change = self.details.change.as_deref();
        change.take_if(|change| action.is_some_and(|action| action.ends_with(*change)));
        let words = Vec::from_iter([action, change, state].into_iter().flatten());
        (!words.is_empty()).then(|| words.join(" "))
    }

    /// Describes the item by its type and id, or by the path if the event has no id.
    fn item(&self) -> String {
        let name = self.details.item_id.as_ref().unwrap_or(&self.details.path);
        match &self.details.item_type {
            Some(item_type) => format!("{item_type} {name}"),
            None => name.clone(),
        }
    }
}

impl Row for EventRow<'_> {
    const KEYS: &'static [&'static str] = &[
        "time",
        "host",
        "client",
        "caller",
        "caller_name",
        "actor",
        "actor_name",
        "owner",
        "owner_name",
        "rule",
        "outcome",
        "method",
        "path",
        "item_id",
        "item_type",
        "request_id",
        "change",
        "methods",
        "audit_id",
        "action",
        "targets",
        "sensitive",
        "scope",
        "reason",
        "comment",
    ];
    const ALL_CLEAR: &'static str = AccessRow::ALL_CLEAR;

    fn table(rows: &[Self]) -> Table {
        let or_dash = |text: &Option<String>| text.as_deref().unwrap_or("-").to_owned();
        let mut replicas = Labels::default();
        for row in rows {
            replicas.add(row.listen, row.host);
        }
        let accesses: Vec<_> = rows.iter().map(|row| &row.access).collect();

        let mut table = Table::default();
        table.column("TIME (UTC)", rows, |row| short(row.time.0));
        table.column("REPLICA", rows, |row| replicas.of(row.listen, row.host));
        table.column("CLIENT", rows, |row| or_dash(&row.client));
        AccessColumns::add_to(&mut table, &accesses);
        table.column("METHOD", rows, |row| row.details.method.clone());
        table.column("ITEM", rows, EventRow::item);
        if rows.iter().any(|row| row.detail().is_some()) {
            table.column("DETAIL", rows, |row| or_dash(&row.detail()));
        }
        if rows.iter().any(|row| row.details.comment.is_some()) {
            table.column("COMMENT", rows, |row| or_dash(&row.details.comment));
        }
        table.column("REQUEST ID", rows, |row| or_dash(&row.details.request_id));
        table
    }
}
