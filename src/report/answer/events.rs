//! `report events`, which lists each access with its time, replica, client and item.

use std::io;

use serde::Serialize;

use super::access::{AccessColumns, AccessRow};
use super::record::{Columns, Record};
use crate::report::input::log::Log;
use crate::report::output::formats::{Labels, Row, Table};
use crate::report::time::short;
use crate::telemetry::LogTime;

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

impl<'a> EventRow<'a> {
    /// Returns a row for each access of `record`.
    pub fn of(record: &Record, log: &'a Log) -> Vec<Self> {
        let run = record.run.as_ref().and_then(|id| log.history.runs.get(id));
        let mut rows = Vec::new();
        for access in &record.accesses {
            rows.push(Self {
                time: LogTime(record.time()),
                host: run.and_then(|run| run.host.as_deref()),
                client: record.client.clone(),
                access: AccessColumns::new(access, &log.users),
                details: record.columns.clone(),
                enabled: record.extras.enabled,
                listen: run.and_then(|run| run.listen.as_deref()),
            });
        }
        rows.sort_by_key(|row| row.access.owner);
        rows
    }

    /// Iterates over the rows of all `records`.
    pub fn of_each(
        records: impl Iterator<Item = io::Result<Record>>,
        log: &'a Log,
    ) -> impl Iterator<Item = io::Result<Self>> {
        records.flat_map(|record| match record {
            Ok(record) => Self::of(&record, log).into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }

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
