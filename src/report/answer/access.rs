//! `report access`, which counts the events for each caller, owner, rule and outcome.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::mem::take;

use serde::Serialize;

use super::affected_users::{Access, Owner, Sender};
use super::selection::Selection;
use super::users::{User, Users};
use crate::policy::{Outcome, RuleName};
use crate::report::input::request::{NotNamed, Request};
use crate::report::output::formats::{Labels, Row, Table, unknown_id};
use crate::report::time::Tally;

/// The number of times that each access occurs in the log.
#[derive(Default)]
pub struct AccessSummary(HashMap<Access, Tally>);

impl AccessSummary {
    /// Counts the `accesses` of one request.
    pub fn add(&mut self, request: &Request, accesses: Vec<Access>) {
        for access in accesses {
            self.0.entry(access).or_default().record(request.time());
        }
    }

    /// Keeps only the selected accesses, and merges those that make the same row.
    pub fn select(&mut self, selection: &mut Selection, users: &Users) {
        let mut rows: HashMap<Access, (NotNamed, Tally)> = HashMap::new();
        for (access, tally) in self.0.drain() {
            for mut row in selection.select(access, users) {
                let not_named = take(&mut row.not_named);
                row.token = None;
                row.sender = Sender::default();
                let (most_not_named, total) = rows.entry(row).or_default();
                most_not_named.raise_to(not_named);
                total.add(tally);
            }
        }
        for (row, (not_named, tally)) in rows {
            self.0.insert(Access { not_named, ..row }, tally);
        }
    }

    /// Returns the rows, with the most severe first.
    pub fn rows(self, users: &Users) -> Vec<AccessRow<'_>> {
        let to_row = |(access, tally)| AccessRow {
            access: AccessColumns::new(&access, users),
            tally,
        };
        let mut rows: Vec<_> = self.0.into_iter().map(to_row).collect();
        rows.sort_by_key(|AccessRow { access, tally }| {
            let users = [access.caller, access.actor, access.owner];
            (
                access.outcome,
                Reverse(access.rule.sensitivity()),
                Reverse(tally.count),
                tally.span.first,
                users,
            )
        });
        rows
    }
}

/// The columns that `access` and `events` share.
#[derive(Serialize)]
pub struct AccessColumns<'a> {
    caller: Option<&'a str>,
    caller_name: Option<&'a str>,
    actor: Option<&'a str>,
    actor_name: Option<&'a str>,
    pub owner: Option<&'a str>,
    owner_name: Option<&'a str>,
    rule: RuleName,
    outcome: Outcome,
    /// What a table shows if the `owner` is no known user.
    #[serde(skip)]
    owner_label: Option<String>,
}

impl<'a> AccessColumns<'a> {
    /// Looks up the ids and names of the users in `access`.
    pub fn new(access: &Access, users: &'a Users) -> Self {
        let id = |user: Option<User>| user.map(|user| users.id(user));
        let name = |user: Option<User>| user.and_then(|user| users.name(user));
        Self {
            caller: id(access.caller),
            caller_name: name(access.caller),
            actor: id(access.actor),
            actor_name: name(access.actor),
            owner: id(access.owner.user()),
            owner_name: name(access.owner.user()),
            rule: access.rule,
            outcome: access.outcome,
            owner_label: match (&access.owner, access.not_named.users) {
                (&Owner::User(user), _) if users.is_real(user) => None,
                (&Owner::User(user), _) => Some(unknown_id(users.id(user))),
                (Owner::Nobody, _) => Some("-".into()),
                (_, 0) => Some("?".into()),
                (_, count) => Some(format!("? ({count} not named)")),
            },
        }
    }

    /// Adds these columns to `table`. The ACTOR column is left out if no row has an actor.
    pub fn add_to(table: &mut Table, rows: &[&Self]) {
        let mut labels = Labels::default();
        for row in rows {
            labels.add(row.caller, row.caller_name);
            labels.add(row.actor, row.actor_name);
            labels.add(row.owner, row.owner_name);
        }
        table.column("CALLER", rows, |row| labels.of(row.caller, row.caller_name));
        if rows.iter().any(|row| row.actor.is_some()) {
            table.column("ACTOR", rows, |row| match row.actor {
                Some(_) => labels.of(row.actor, row.actor_name),
                None => "-".into(),
            });
        }
        table.column("OWNER", rows, |row| match &row.owner_label {
            Some(label) => label.clone(),
            None => labels.of(row.owner, row.owner_name),
        });
        table.column("RULE", rows, |row| row.rule.to_string());
        table.column("OUTCOME", rows, |row| row.outcome.to_string());
    }
}

/// One row of `report access`.
#[derive(Serialize)]
pub struct AccessRow<'a> {
    #[serde(flatten)]
    access: AccessColumns<'a>,
    #[serde(flatten)]
    tally: Tally,
}

impl Row for AccessRow<'_> {
    const KEYS: &'static [&'static str] = &[
        "caller",
        "caller_name",
        "actor",
        "actor_name",
        "owner",
        "owner_name",
        "rule",
        "outcome",
        "count",
        "first",
        "last",
    ];
    const ALL_CLEAR: &'static str = "No recorded event matches.";

    fn table(rows: &[Self]) -> Table {
        let mut table = Table::default();
        let accesses: Vec<_> = rows.iter().map(|row| &row.access).collect();
        AccessColumns::add_to(&mut table, &accesses);
        table.tally_columns(rows, |row| row.tally);
        table
    }
}
