//! What works today and would not under enforce, and the least that would keep it working.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;

use super::Question;
use super::entry::Request;
use super::output::Row;
use super::survey::Survey;
use super::time::Tally;
use super::users::{User, Users};
use crate::util::printable;

const EXEMPT: &str = "exempt_user_ids";
const KEY_READER: &str = "ec2_key_readers";

#[derive(PartialEq, Eq, Hash)]
struct Key {
    caller: Option<User>,
    rule: String,
    decision: String,
    reason: String,
}

#[derive(Default)]
pub struct Rollout {
    /// Each with whether it was ever more than the fetch of one EC2 key.
    rows: HashMap<Key, (Tally, bool)>,
}

impl Question for Rollout {
    const COLUMNS: (&[&str], &[&str]) = (&["caller"], &["rule", "decision", "reason", "remedy"]);
    const NOTHING: &str = "Nothing that worked in this log would be refused or shortened by enforcing the rules that were in audit mode.";

    fn note(&mut self, request: &Request, users: &mut Users) {
        // A list that held nobody else's items is the same list under enforce.
        let loses_nothing =
            request.decision != "would_deny" && request.shown.is_some_and(<[_]>::is_empty);
        if !request.decision.starts_with("would_") || request.status >= 400 || loses_nothing {
            return;
        }
        let key = Key {
            caller: request.caller.map(|id| users.with_id(id)),
            rule: request.rule.into(),
            decision: request.decision.into(),
            reason: request.reason.into(),
        };
        let (tally, is_more) = self.rows.entry(key).or_default();
        tally.note(request.time);
        let mut segments = request
            .path
            .rsplit('/')
            .filter(|segment| !segment.is_empty());
        *is_more |= !(request.is_read() && segments.nth(1) == Some("OS-EC2"));
    }

    fn rows(&self) -> Vec<Row> {
        let mut rows: Vec<_> = self.rows.iter().collect();
        // What breaks without an error is the gravest.
        rows.sort_by_key(|(key, (tally, _))| {
            (
                key.decision == "would_deny",
                Reverse(tally.count),
                tally.first,
                key.caller,
            )
        });
        let exemptions = self.exemptions();
        let row = |(key, (tally, _)): (&Key, &(Tally, bool))| {
            let list = key
                .caller
                .and_then(|caller| exemptions.get(&(&*key.rule, caller)));
            let words = [
                &key.rule,
                &key.decision,
                &key.reason,
                &remedy(key, list.unwrap_or(&EXEMPT)),
            ];
            Row {
                users: vec![key.caller],
                words: words.map(String::clone).into(),
                tally: *tally,
            }
        };
        rows.into_iter().map(row).collect()
    }

    fn advice(&self, survey: &Survey) -> String {
        let mut lists = BTreeMap::<_, BTreeSet<&str>>::new();
        for ((rule, user), list) in self.exemptions() {
            let in_force = survey
                .latest_rules()
                .and_then(|rules| rules[rule][list].as_array());
            let ids = lists.entry((rule != "trust_list", rule, list)).or_default();
            ids.extend(in_force.into_iter().flatten().filter_map(Value::as_str));
            ids.insert(survey.users.id(user));
        }
        let (mut text, mut section) = (String::new(), "");
        for ((is_further, rule, list), ids) in lists {
            if text.is_empty() {
                text += "\n# To keep this traffic working, add these to the config file. Exempt only whom you trust.\n";
            }
            if std::mem::replace(&mut section, rule) != rule {
                text += &if is_further {
                    format!("[policy.{}]\n", printable(rule))
                } else {
                    "[policy]\n".into()
                };
            }
            text += &format!("{list} = [\n");
            for id in ids {
                let name = survey
                    .users
                    .called(id)
                    .first()
                    .and_then(|&user| survey.users.name(user));
                let comment = name.map(|name| format!("  # {name}")).unwrap_or_default();
                // A JSON string is a TOML string.
                text += &format!(
                    "  {}\n",
                    printable(&format!("{},{comment}", Value::from(id)))
                );
            }
            text += "]\n";
        }
        text
    }
}

impl Rollout {
    /// The narrowest list that will do, for each rule and caller whom one would help.
    fn exemptions(&self) -> BTreeMap<(&str, User), &'static str> {
        let mut lists = BTreeMap::new();
        for (key, (_, is_more)) in &self.rows {
            if let Some(caller) = key.caller.filter(|_| is_exemptable(&key.reason)) {
                let list = lists.entry((&*key.rule, caller)).or_insert(KEY_READER);
                if *is_more || key.rule != "credentials" {
                    *list = EXEMPT;
                }
            }
        }
        lists
    }
}

fn is_exemptable(reason: &str) -> bool {
    reason.starts_with("foreign_") || reason == "unfiltered"
}

fn remedy(key: &Key, list: &str) -> String {
    match (&*key.decision, &*key.reason) {
        ("would_deny", "unfiltered") => {
            format!("Add a filter, set unfiltered = \"own\", or use {list}")
        }
        (_, "unfiltered") => format!("The list would silently be the caller's own. Use {list}"),
        (_, reason) if is_exemptable(reason) => format!("Change the client, or use {list}"),
        (_, "cannot_self_validate") => "Set a service account in [keystone.auth]".into(),
        (_, "ambiguous_target") => "Have the client send a plain path".into(),
        (_, "ambiguous_body") => "Have the client send standard JSON in UTF-8".into(),
        (_, reason) if reason.starts_with("token_") => {
            "Have the client send one valid token in X-Auth-Token".into()
        }
        _ => "Keystone did not answer the gateway. Run trustgate check".into(),
    }
}
