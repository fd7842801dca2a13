//! `report events`, which lists each access with its time, replica, client and item.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::access::{AccessColumns, AccessRow};
use super::affected_users::Access;
use super::selection::Selection;
use crate::report::input::log::Log;
use crate::report::input::request::Request;
use crate::report::output::formats::{Labels, Row, Table};
use crate::report::time::short;
use crate::telemetry::{LogTime, Text};

/// The spool moves from memory to a temporary file at this size.
const MAX_IN_MEMORY_BYTES: usize = 2 * 1024 * 1024;

/// Holds the events until the whole log is read, and `--caller` and `--owner` can be applied.
///
/// It uses an unnamed temporary file, so that memory grows only with the rows that are printed.
pub struct EventSpool(io::Result<BufWriter<SpooledTempFile>>);

#[derive(Deserialize, Serialize)]
struct SpooledEvent {
    time: LogTime,
    run: Option<String>,
    seq: Option<u64>,
    client: Option<String>,
    details: RequestColumns,
    accesses: Vec<Access>,
}

#[derive(Clone, Deserialize, Serialize)]
struct RequestColumns {
    method: String,
    path: String,
    item_id: Option<String>,
    item_type: Option<String>,
    request_id: Option<String>,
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
    details: RequestColumns,
    #[serde(skip)]
    listen: Option<&'a str>,
    #[serde(skip)]
    seq: Option<u64>,
}

impl EventSpool {
    /// Creates an empty spool.
    pub fn new() -> Self {
        Self(Ok(BufWriter::new(SpooledTempFile::new(
            MAX_IN_MEMORY_BYTES,
        ))))
    }

    /// Stores the `accesses` of one request. An error is kept until [`EventSpool::rows`].
    pub fn add(&mut self, request: &Request, accesses: Vec<Access>) {
        if !accesses.is_empty()
            && let Ok(file) = &mut self.0
            && let Err(error) = SpooledEvent::new(request, accesses).write_to(file)
        {
            self.0 = Err(error);
        }
    }

    /// Returns the selected rows in time order.
    pub fn rows<'a>(
        self,
        selection: &mut Selection,
        log: &'a Log,
    ) -> io::Result<Vec<EventRow<'a>>> {
        let mut file = self.0?.into_inner()?;
        file.rewind()?;
        let mut rows = Vec::new();
        for line in BufReader::new(file).lines() {
            let event: SpooledEvent = serde_json::from_str(&line?)?;
            let run = event.run.as_ref().and_then(|id| log.runs.get(id));
            for access in &event.accesses {
                for selected in selection.select(access, &log.users) {
                    rows.push(EventRow {
                        time: event.time,
                        host: run.and_then(|run| run.host.as_deref()),
                        client: event.client.clone(),
                        access: AccessColumns::new(&selected, &log.users),
                        details: event.details.clone(),
                        listen: run.and_then(|run| run.listen.as_deref()),
                        seq: event.seq,
                    });
                }
            }
        }
        rows.sort_by_key(|row| (row.time.0, row.host, row.listen, row.seq, row.access.owner));
        Ok(rows)
    }
}

impl SpooledEvent {
    fn new(request: &Request, accesses: Vec<Access>) -> Self {
        let owned = |field: &Option<Text>| field.as_deref().map(str::to_owned);
        let event = &request.event;
        Self {
            time: event.time,
            run: owned(&event.run),
            seq: event.seq.map(|seq| seq.0),
            client: owned(&event.client),
            details: RequestColumns {
                method: request.method().to_owned(),
                path: request.path().to_owned(),
                item_id: owned(&event.item_id),
                item_type: owned(&event.item_type),
                request_id: owned(&event.request_id),
            },
            accesses,
        }
    }

    fn write_to(&self, file: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer(&mut *file, self)?;
        file.write_all(b"\n")
    }
}

impl RequestColumns {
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
        table.column("REQUEST ID", rows, |row| or_dash(&row.details.request_id));
        table
    }
}
