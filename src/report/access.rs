//! `report access`: who saw, changed or tried whose items?

mod concerned;
mod wanted;

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::Serialize;

use super::coverage::Coverage;
use super::output::{Labels, Row, Table};
use super::request::Request;
use super::time::Tally;
use super::users::{User, Users};
use crate::policy::{Outcome, RuleName};
use concerned::Concerned;
use wanted::{Fit, Wanted};

const GRAVEST_RULE_FIRST: [RuleName; 4] = [
    RuleName::Takeover,
    RuleName::Credentials,
    RuleName::SingleTrust,
    RuleName::TrustList,
];

#[derive(clap::Args)]
pub struct Selection {
    /// Only what this user asked for, also with another's trust: an id, or a name in the log
    #[arg(long, value_name = "USER")]
    caller: Option<String>,
    /// Only what may concern this user: an id, or a name in the log
    #[arg(long, value_name = "USER")]
    owner: Option<String>,
}

pub struct Access<'a> {
    selection: &'a Selection,
    rows: HashMap<Key, Tally>,
    /// For `--owner`: the lines that may concern users whom they do not name.
    open_lines: HashMap<OpenLine, Tally>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    caller: Option<User>,
    actor: Option<User>,
    /// `None` is a user whom the lines do not name.
    owner: Option<User>,
    rule: RuleName,
    outcome: Outcome,
}

#[derive(PartialEq, Eq, Hash)]
struct OpenLine {
    key: Key,
    /// Those who have a row from the line already, or for whom it is their own.
    except: Vec<User>,
}

impl<'a> Access<'a> {
    pub fn new(selection: &'a Selection) -> Self {
        Self {
            selection,
            rows: HashMap::new(),
            open_lines: HashMap::new(),
        }
    }

    pub fn note(&mut self, request: &Request, users: &mut Users) {
        let is_anonymous_try = request.caller.is_none() && !request.outcome.took_effect();
        if request.outcome == Outcome::Own || is_anonymous_try {
            return;
        }
        let concerned = Concerned::by(request, users);
        let key = Key {
            caller: request.caller.map(|id| users.asker(id)),
            actor: request.actor.map(|id| users.asker(id)),
            owner: None,
            rule: request.rule,
            outcome: Outcome::Unknown,
        };
        for (&owner, &outcome) in &concerned.owners {
            self.rows
                .entry(Key {
                    owner,
                    outcome,
                    ..key
                })
                .or_default()
                .note(request.time);
        }
        if concerned.is_open && self.selection.owner.is_some() {
            let mut except = Vec::from_iter(key.actor.or(key.caller));
            for (&owner, outcome) in &concerned.owners {
                if outcome.took_effect() {
                    except.extend(owner);
                }
            }
            self.open_lines
                .entry(OpenLine { key, except })
                .or_default()
                .note(request.time);
        }
    }

    /// Everybody who is in a row.
    pub fn users(&self) -> impl Iterator<Item = User> {
        self.rows
            .keys()
            .flat_map(|key| [key.caller, key.actor, key.owner])
            .flatten()
    }

    /// Narrows the rows to `--caller` and `--owner`, once the names are known.
    pub fn select(&mut self, users: &mut Users, coverage: &mut Coverage) -> Result<(), String> {
        let mut caller = Wanted::new(self.selection.caller.as_deref(), users);
        let mut owner = Wanted::new(self.selection.owner.as_deref(), users);
        self.add_open_lines_for(owner.users());

        self.rows.retain(|key, _| {
            let by_caller = caller.fit_of_asker(key.caller, key.actor, users);
            let by_owner = owner.fit(key.owner, users);
            if by_caller != Fit::No && by_owner != Fit::No {
                caller.note(by_caller);
                owner.note(by_owner);
            }
            by_caller == Fit::Yes && by_owner == Fit::Yes
        });

        for wanted in [caller, owner] {
            if let Some(problem) = wanted.why_not_found() {
                if self.rows.is_empty() {
                    return Err(problem);
                }
                coverage.doubt(problem);
            }
            for doubt in wanted.doubts(users) {
                coverage.doubt(doubt);
            }
        }
        Ok(())
    }

    fn add_open_lines_for(&mut self, owners: &[User]) {
        for (line, &tally) in &self.open_lines {
            for &owner in owners.iter().filter(|owner| !line.except.contains(owner)) {
                let key = Key {
                    owner: Some(owner),
                    ..line.key
                };
                self.rows.entry(key).or_default().add(tally);
            }
        }
    }

    /// The gravest first.
    pub fn rows<'u>(&self, users: &'u Users) -> Vec<AccessRow<'u>> {
        let id = |user: Option<User>| user.map(|user| users.id(user));
        let name = |user: Option<User>| user.and_then(|user| users.name(user));
        let mut rows = Vec::new();
        for (key, &tally) in &self.rows {
            rows.push(AccessRow {
                caller: id(key.caller),
                caller_name: name(key.caller),
                actor: id(key.actor),
                actor_name: name(key.actor),
                owner: id(key.owner),
                owner_name: name(key.owner),
                rule: key.rule,
                outcome: key.outcome,
                tally,
            });
        }
        rows.sort_by_key(|row| {
            let rule = GRAVEST_RULE_FIRST.iter().position(|rule| *rule == row.rule);
            let users = [row.caller, row.actor, row.owner];
            (
                row.outcome,
                rule,
                Reverse(row.tally.count),
                row.tally.span.first,
                users,
            )
        });
        rows
    }
}

#[derive(Serialize)]
pub struct AccessRow<'a> {
    caller: Option<&'a str>,
    caller_name: Option<&'a str>,
    actor: Option<&'a str>,
    actor_name: Option<&'a str>,
    owner: Option<&'a str>,
    owner_name: Option<&'a str>,
    rule: RuleName,
    outcome: Outcome,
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
    const ALL_CLEAR: &'static str =
        "The log shows nobody seeing, changing or trying what is another's.";

    fn table(rows: &[Self]) -> Table {
        let mut labels = Labels::default();
        for row in rows {
            labels.note(row.caller, row.caller_name);
            labels.note(row.actor, row.actor_name);
            labels.note(row.owner, row.owner_name);
        }
        let mut table = Table::default();
        table.column("CALLER", rows, |row| labels.of(row.caller, row.caller_name));
        if rows.iter().any(|row| row.actor.is_some()) {
            table.column("ACTOR", rows, |row| match row.actor {
                Some(_) => labels.of(row.actor, row.actor_name),
                None => "-".into(),
            });
        }
        table.column("OWNER", rows, |row| labels.of(row.owner, row.owner_name));
        table.column("RULE", rows, |row| row.rule.to_string());
        table.column("OUTCOME", rows, |row| row.outcome.to_string());
        table.tally_columns(rows, |row| row.tally);
        table
    }
}
