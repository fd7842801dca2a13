//! `report rollout`: what works today and would not under enforce, and the least that would keep it
//! working.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Serialize;
use serde_json::Value;

use super::log::Log;
use super::output::{Labels, Row, Table};
use super::request::Request;
use super::time::Tally;
use super::users::{User, Users};
use crate::policy::{Decision, Reason, RuleName};
use crate::request::Rejection;
use crate::util::printable;

#[derive(Default)]
pub struct Rollout {
    rows: HashMap<Key, Tally>,
    /// The narrowest list that will do, for each rule and caller whom one would help.
    exemptions: BTreeMap<(RuleName, User), List>,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    caller: Option<User>,
    rule: RuleName,
    decision: Decision,
    reason: String,
}

/// A list of exempt users in the config file. A wider one is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
enum List {
    #[strum(to_string = "ec2_key_readers")]
    KeyReaders,
    #[strum(to_string = "exempt_user_ids")]
    Exempt,
}

impl Rollout {
    pub fn note(&mut self, request: &Request, users: &mut Users) {
        let Some(decision) = request.decision.filter(|decision| decision.is_dry_run()) else {
            return;
        };
        if request.status >= 400 || (decision != Decision::WouldDeny && would_lose_nothing(request))
        {
            return;
        }
        let caller = request.caller.map(|id| users.asker(id));
        let key = Key {
            caller,
            rule: request.rule,
            decision,
            reason: request.reason.into(),
        };
        self.rows.entry(key).or_default().note(request.time);

        if let Some(caller) = caller
            && request.reason.parse().is_ok_and(yields_to_exemption)
        {
            let needed = if fetches_one_key(request) {
                List::KeyReaders
            } else {
                List::Exempt
            };
            let list = self
                .exemptions
                .entry((request.rule, caller))
                .or_insert(needed);
            *list = needed.max(*list);
        }
    }

    /// Everybody who is in a row.
    pub fn users(&self) -> impl Iterator<Item = User> {
        self.rows.keys().filter_map(|key| key.caller)
    }

    /// What breaks without an error comes first.
    pub fn rows<'a>(&'a self, users: &'a Users) -> Vec<RolloutRow<'a>> {
        let mut rows = Vec::new();
        for (key, &tally) in &self.rows {
            let list = key
                .caller
                .and_then(|caller| self.exemptions.get(&(key.rule, caller)));
            rows.push(RolloutRow {
                caller: key.caller.map(|user| users.id(user)),
                caller_name: key.caller.and_then(|user| users.name(user)),
                rule: key.rule,
                decision: key.decision,
                reason: &key.reason,
                remedy: remedy(key, list.copied().unwrap_or(List::Exempt)),
                tally,
            });
        }
        rows.sort_by_key(|row| {
            let gets_an_error = row.decision == Decision::WouldDeny;
            let rest = (row.caller, row.rule, row.reason);
            (
                gets_an_error,
                Reverse(row.tally.count),
                row.tally.span.first,
                rest,
            )
        });
        rows
    }

    /// TOML with the exemptions that are needed, and those that are in force already.
    pub fn advice(&self, log: &Log) -> String {
        if self.exemptions.is_empty() {
            return String::new();
        }
        let in_force = log.latest_rules();
        let mut sections: BTreeMap<String, BTreeMap<List, BTreeSet<&str>>> = BTreeMap::new();
        for (&(rule, user), &list) in &self.exemptions {
            let ids = sections
                .entry(rule.section())
                .or_default()
                .entry(list)
                .or_default();
            ids.insert(log.users.id(user));
            let exempt =
                in_force.and_then(|rules| rules[rule.to_string()][list.to_string()].as_array());
            ids.extend(exempt.into_iter().flatten().filter_map(Value::as_str));
        }

        let mut text = "\n# To keep this traffic working, add these to the config file. Exempt only whom you trust.\n".to_owned();
        if in_force.is_none() {
            text += "# The exemptions in force are not known from this log. Keep those that you have.\n";
        }
        for (section, lists) in sections {
            text += &format!("[{section}]\n");
            for (list, ids) in lists {
                text += &format!("{list} = [\n");
                for id in ids {
                    text += &format!("  {}\n", printable(&toml_item(id, &log.users)));
                }
                text += "]\n";
            }
        }
        text
    }
}

fn toml_item(id: &str, users: &Users) -> String {
    // A JSON string is a TOML string.
    let quoted = Value::from(id);
    match users.name_of_id(id) {
        Some(name) => format!("{quoted},  # {name}"),
        None => format!("{quoted},"),
    }
}

/// A list that held only the items of the token's user is the same list under enforce.
fn would_lose_nothing(request: &Request) -> bool {
    let is_the_users = |id: &&str| Some(*id) == request.caller;
    request
        .shown
        .as_ref()
        .is_some_and(|shown| shown.iter().all(is_the_users))
}

fn fetches_one_key(request: &Request) -> bool {
    let mut from_the_end = request
        .path
        .rsplit('/')
        .filter(|segment| !segment.is_empty());
    request.rule == RuleName::Credentials
        && request.is_read()
        && from_the_end.nth(1) == Some("OS-EC2")
}

fn yields_to_exemption(reason: Reason) -> bool {
    use Rejection::{ForeignAccount, ForeignCredential, ForeignFilter, ForeignTrust};
    matches!(
        reason,
        Reason::Unfiltered
            | Reason::Refused(ForeignAccount | ForeignCredential | ForeignFilter | ForeignTrust)
    )
}

fn remedy(key: &Key, list: List) -> String {
    use Rejection::{AmbiguousBody, AmbiguousTarget, CannotSelfValidate};
    match key.reason.parse() {
        Ok(Reason::Unfiltered) if key.decision == Decision::WouldDeny => {
            format!("Add a filter, set unfiltered = \"own\", or use {list}")
        }
        Ok(Reason::Unfiltered) => {
            format!("The list would silently be the caller's own. Use {list}")
        }
        Ok(reason) if yields_to_exemption(reason) => format!("Change the client, or use {list}"),
        Ok(Reason::KeystoneRefused) => {
            "Let Keystone's policy give this caller a GET of the item".into()
        }
        Ok(Reason::Refused(CannotSelfValidate)) => {
            "Set a service account in [keystone.auth]".into()
        }
        Ok(Reason::Refused(AmbiguousTarget)) => "Have the client send a plain path".into(),
        Ok(Reason::Refused(AmbiguousBody)) => "Have the client send standard JSON in UTF-8".into(),
        Ok(Reason::Refused(rejection)) if rejection.status() < 500 => {
            "Have the client send one valid token in X-Auth-Token".into()
        }
        _ => "Keystone did not answer the gateway. Run trustgate check".into(),
    }
}

#[derive(Serialize)]
pub struct RolloutRow<'a> {
    caller: Option<&'a str>,
    caller_name: Option<&'a str>,
    rule: RuleName,
    decision: Decision,
    reason: &'a str,
    remedy: String,
    #[serde(flatten)]
    tally: Tally,
}

impl Row for RolloutRow<'_> {
    const KEYS: &'static [&'static str] = &[
        "caller",
        "caller_name",
        "rule",
        "decision",
        "reason",
        "remedy",
        "count",
        "first",
        "last",
    ];
    const ALL_CLEAR: &'static str = "Nothing that worked in this log would be refused or shortened by \
        enforcing the rules that were in audit mode.";

    fn table(rows: &[Self]) -> Table {
        let mut labels = Labels::default();
        for row in rows {
            labels.note(row.caller, row.caller_name);
        }
        let mut table = Table::default();
        table.column("CALLER", rows, |row| labels.of(row.caller, row.caller_name));
        table.column("RULE", rows, |row| row.rule.to_string());
        table.column("DECISION", rows, |row| row.decision.to_string());
        table.column("REASON", rows, |row| row.reason.into());
        table.tally_columns(rows, |row| row.tally);
        table.column("REMEDY", rows, |row| row.remedy.clone());
        table
    }
}
