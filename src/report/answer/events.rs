//! `report events`, which lists each access with its time, replica, client and item.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::access::{AccessColumns, AccessRow};
use super::affected_users::Access;
use super::selection::Selection;
use super::spool::{Position, SpoolReader, SpoolWriter};
use crate::report::coverage::runs::Run;
use crate::report::input::log::Log;
use crate::report::input::request::Request;
use crate::report::output::formats::{Labels, Row, Table};
use crate::report::time::short;
use crate::telemetry::{LogTime, Text};

/// The events that may become rows.
pub struct EventSpool(SpoolWriter);

/// The events that have rows, in the order in which they are printed.
pub struct SelectedEvents {
    spool: SpoolReader,
    positions: Vec<Position>,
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

/// The rest of a spooled event. It borrows its text when it is written, and owns it in a row.
#[derive(Clone, Deserialize, Serialize)]
struct RequestColumns<S> {
    method: S,
    path: S,
    item_id: Option<S>,
    item_type: Option<S>,
    request_id: Option<S>,
    change: Option<S>,
    methods: Option<Vec<S>>,
    audit_id: Option<S>,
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
    details: RequestColumns<String>,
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
        let methods = event.methods.as_ref();
        let details = RequestColumns {
            method: request.method_as_sent(),
            path: request.path(),
            item_id: event.item_id.as_deref(),
            item_type: event.item_type.as_deref(),
            request_id: event.request_id.as_deref(),
            change: event.change.as_deref(),
            methods: methods.map(|methods| methods.iter().map(|it| &**it).collect()),
            audit_id: event.audit_id.as_deref(),
        };
        self.0.push(&head, &(&event.client, details));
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
    /// Iterates over the rows, reading each event when it is needed.
    pub fn rows<'a>(
        self,
        mut selection: Selection<'a>,
        log: &'a Log,
    ) -> impl Iterator<Item = io::Result<EventRow<'a>>> {
        let mut spool = self.spool;
        self.positions.into_iter().flat_map(move |position| {
            match rows_at(position, &mut spool, &mut selection, log) {
                Ok(rows) => rows.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            }
        })
    }
}

fn rows_at<'a>(
    position: Position,
    spool: &mut SpoolReader,
    selection: &mut Selection,
    log: &'a Log,
) -> io::Result<Vec<EventRow<'a>>> {
    let (head, (client, details)): (Head, (Option<String>, RequestColumns<String>)) =
        spool.read(position)?;
    let time = Timestamp::from_millisecond(head.millisecond).map_err(io::Error::other)?;
    let run = run_of(&head.run, log);
    let mut rows = Vec::new();
    for access in head.accesses {
        for selected in selection.select(access, &log.users) {
            rows.push(EventRow {
                time: LogTime(time),
                host: run.and_then(|run| run.host.as_deref()),
                client: client.clone(),
                access: AccessColumns::new(&selected, &log.users),
                details: details.clone(),
                listen: run.and_then(|run| run.listen.as_deref()),
            });
        }
    }
    rows.sort_by_key(|row| row.access.owner);
    Ok(rows)
}

fn run_of<'a>(id: &Option<Text>, log: &'a Log) -> Option<&'a Run> {
    log.history.runs.get(id.as_deref()?)
}

impl RequestColumns<String> {
    /// Returns what changed, or how the user logged in.
    fn detail(&self) -> Option<String> {
        let methods = self.methods.as_ref().map(|methods| methods.join(","));
        methods.or(self.change.clone())
    }

    /// Describes the item by its type and id, or by the path if the event has no id.
    fn item(&self) -> String {
        let name = self.item_id.as_ref().unwrap_or(&self.path);
        match &self.item_type {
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
        table.column("ITEM", rows, |row| row.details.item());
        if rows.iter().any(|row| row.details.detail().is_some()) {
            table.column("DETAIL", rows, |row| or_dash(&row.details.detail()));
        }
        table.column("REQUEST ID", rows, |row| or_dash(&row.details.request_id));
        table
    }
}
