//! `report rollout`, which lists the requests that enforce mode would break, and proposes the
//! narrowest exemptions that keep them working.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Serialize;
use serde_json::Value;

use super::users::{User, Users};
use crate::policy::{AllowReason, DEFAULT_DOMAIN_ID, Decision, RULES, Reason, RuleName};
use crate::report::input::log::Log;
use crate::report::input::request::Request;
use crate::report::output::formats::{Labels, Row, Table};
use crate::report::time::Tally;
use crate::request::Rejection;
use crate::request::target::TRUSTOR;
use crate::telemetry::Text;
use crate::util::printable;

/// The requests that worked in audit mode, and that enforce mode would treat differently.
#[derive(Default)]
pub struct Rollout {
    rows: HashMap<Key, Tally>,
    /// The narrowest exemption that is needed, for each rule and caller.
    exemptions: BTreeMap<(RuleName, User), Exemption>,
    /// Whether a list of trusts would be denied for having no filter.
    has_unfiltered_list: bool,
    needs_any_trustee: bool,
}

struct Exemption {
    list: List,
    /// The domains within which the caller has changed users.
    domains: BTreeSet<String>,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    caller: Option<User>,
    rule: RuleName,
    decision: Decision,
    reason: String,
    needs_any_trustee: bool,
}

/// A list of exemptions in the config file, ordered from narrowest to widest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
enum List {
    #[strum(to_string = "ec2_key_readers")]
    KeyReaders,
    #[strum(to_string = "exempt_domain_ids")]
    Domains,
    #[strum(to_string = "exempt_user_ids")]
    Exempt,
}

impl List {
    /// Says what an entry of this list may do.
    fn opens(self, rule: RuleName) -> String {
        match self {
            Self::KeyReaders => {
                "These users may read any EC2 secret whose access key they know.".into()
            }
            Self::Domains => "These domains' admins may log in as their users, and so act for \
                              everyone who trusts one."
                .into(),
            Self::Exempt => {
                let opens = rule.rule().map_or("", |rule| rule.exemption_opens);
                format!("These users may {opens}.")
            }
        }
    }
}

impl Rollout {
    /// Counts `request` if it worked, and enforce mode would have denied or shortened it.
    pub fn add(&mut self, request: &Request, users: &mut Users) {
        let Some(decision) = request.event.decision.filter(|it| it.is_dry_run()) else {
            return;
        };
        let is_unchanged = decision != Decision::WouldDeny
            && request.reason() != Some(Reason::FilterMismatch)
            && would_lose_nothing(request);
        if !request.succeeded() || is_unchanged {
            return;
        }
        let caller = request.caller().map(|id| users.principal(id));
        let needs_any_trustee = names_only_another_trustee(request);
        self.needs_any_trustee |= needs_any_trustee;
        let key = Key {
            needs_any_trustee,
            caller,
            rule: request.rule,
            decision,
            reason: request.event.reason.as_deref().unwrap_or_default().into(),
        };
        self.rows.entry(key).or_default().record(request.time());
        self.has_unfiltered_list |= request.rule == RuleName::TrustList
            && decision == Decision::WouldDeny
            && request.reason() == Some(Reason::Denied(Rejection::Unfiltered));

        // A caller who was shown no other user's items has no use for access to them.
        let was_shown_nothing =
            request.is_read() && request.event.shown.as_ref().is_some_and(Vec::is_empty);
        if let Some(caller) = caller
            && request.reason().is_some_and(yields_to_exemption)
            && !was_shown_nothing
            && !needs_any_trustee
        {
            // Exempting the Default domain would open the cloud's own admins to each other.
            let domain = request.event.domain.as_deref();
            let domain = domain.filter(|&id| id != DEFAULT_DOMAIN_ID);
            let needed = if fetches_one_key(request) {
                List::KeyReaders
            } else if domain.is_some() {
                List::Domains
            } else {
                List::Exempt
            };
            let exemption = self
                .exemptions
                .entry((request.rule, caller))
                .or_insert(Exemption {
                    list: needed,
                    domains: BTreeSet::new(),
                });
            exemption.list = exemption.list.max(needed);
            exemption.domains.extend(domain.map(str::to_owned));
        }
    }

    /// Returns the callers in the rows.
    pub fn callers(&self) -> BTreeSet<User> {
        self.rows.keys().filter_map(|key| key.caller).collect()
    }

    /// Returns the rows. Those that would break without an error come first.
    pub fn rows<'a>(&'a self, users: &'a Users) -> Vec<RolloutRow<'a>> {
        let mut rows = Vec::new();
        for (key, &tally) in &self.rows {
            let exemption = key
                .caller
                .and_then(|caller| self.exemptions.get(&(key.rule, caller)));
            rows.push(RolloutRow {
                caller: key.caller.map(|user| users.id(user)),
                caller_name: key.caller.and_then(|user| users.name(user)),
                rule: key.rule,
                decision: key.decision,
                reason: &key.reason,
                remedy: remedy(key, exemption.map(|exemption| exemption.list)),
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

    /// Returns TOML with the settings that are needed. Its exemptions are merged with those already in force.
    pub fn advice(&self, log: &Log) -> String {
        let has_list_setting = self.has_unfiltered_list || self.needs_any_trustee;
        if self.exemptions.is_empty() && !has_list_setting {
            return String::new();
        }
        let in_force = log.history.latest_policy();
        let mut sections: BTreeMap<(String, RuleName), BTreeMap<List, BTreeSet<&str>>> =
            BTreeMap::new();
        if has_list_setting {
            let rule = RuleName::TrustList;
            sections.insert((rule.section(), rule), BTreeMap::new());
        }
        for (&(rule, user), exemption) in &self.exemptions {
            let list = exemption.list;
            let ids = sections
                .entry((rule.section(), rule))
                .or_default()
                .entry(list)
                .or_default();
            if list == List::Domains {
                ids.extend(exemption.domains.iter().map(String::as_str));
            } else {
                ids.insert(log.users.id(user));
            }
            let exempt =
                in_force.and_then(|rules| rules[rule.to_string()][list.to_string()].as_array());
            ids.extend(exempt.into_iter().flatten().filter_map(Value::as_str));
        }

        let mut text =
            "\n# To keep this traffic working, merge these keys into the config file's sections,\n\
            # replacing any that are already there. Exempt only users whom you trust.\n\
            # For a task that comes up rarely, use a temporary exemption instead.\n"
                .to_owned();
        if in_force.is_none() {
            text += "# The exemptions in force are not known from this log. Keep those that you have.\n";
        }
        for ((section, rule), lists) in sections {
            text += &format!("[{section}]\n");
            if rule == RuleName::TrustList && self.has_unfiltered_list {
                text += "# Try this first. A list without a filter then holds the caller's own trusts,\n\
                         # so a caller who only looks for those needs no exemption.\n\
                         unfiltered = \"own\"\n";
            }
            if rule == RuleName::TrustList && self.needs_any_trustee {
                text += "# A caller may then look among their own trusts for those of one trustee.\n\
                         any_trustee = true\n";
            }
            for (list, ids) in lists {
                text += &format!("# {}\n{list} = [\n", list.opens(rule));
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

/// Returns whether a list held only the caller's items, so that enforce mode would not shorten it.
fn would_lose_nothing(request: &Request) -> bool {
    let is_callers = |id: &Text| Some(&**id) == request.caller();
    request.event.shown.is_some() && request.shown().iter().all(is_callers)
}

/// Returns whether a list would be denied although its trustor is the caller.
fn names_only_another_trustee(request: &Request) -> bool {
    let filters = request.event.filters.as_deref().unwrap_or_default();
    let pairs = form_urlencoded::parse(filters.as_bytes());
    let trustors = Vec::from_iter(pairs.filter(|(name, _)| name == TRUSTOR));
    request.reason() == Some(Reason::Denied(Rejection::ForeignFilter))
        && !trustors.is_empty()
        && trustors
            .iter()
            .all(|(_, id)| Some(&**id) == request.caller())
}

fn fetches_one_key(request: &Request) -> bool {
    let mut from_the_end = request
        .path()
        .rsplit('/')
        .filter(|segment| !segment.is_empty());
    request.rule == RuleName::Credentials
        && request.is_read()
        && from_the_end.nth(1) == Some("OS-EC2")
}

fn yields_to_exemption(reason: Reason) -> bool {
    let Reason::Denied(rejection) = reason else {
        return false;
    };
    rejection == Rejection::Unfiltered || RULES.iter().any(|rule| rule.not_owner == rejection)
}

/// Returns the advice for one row. `list` is the exemption that is proposed for its caller, if any.
fn remedy(key: &Key, list: Option<List>) -> String {
    if key.needs_any_trustee {
        return "The trustor in the filter is the caller. Set any_trustee = true".into();
    }
    let reason = key.reason.parse();
    let list = match list {
        Some(list) if reason.is_ok_and(yields_to_exemption) => list,
        _ => return remedy_without_exemption(reason.ok()).into(),
    };
    match reason {
        Ok(Reason::Denied(Rejection::Unfiltered)) if key.decision == Decision::WouldDeny => {
            format!("Add a filter, set unfiltered = \"own\", or use {list}")
        }
        Ok(Reason::Denied(Rejection::Unfiltered)) => {
            format!("The list would silently be the caller's own. Use {list}")
        }
        _ => format!("Change the client, or use {list}"),
    }
}

fn remedy_without_exemption(reason: Option<Reason>) -> &'static str {
    use Rejection::{AmbiguousBody, AmbiguousTarget, CannotSelfValidate};
    match reason {
        Some(Reason::Denied(Rejection::Unfiltered)) => "Add a filter, or set unfiltered = \"own\"",
        Some(reason) if yields_to_exemption(reason) => {
            "The reply held nothing of other users, and would be an error. Change the client"
        }
        Some(Reason::Allowed(AllowReason::KeystoneRefused)) => {
            "Let Keystone's policy give this caller a GET of the item"
        }
        Some(Reason::FilterMismatch) => {
            "Keystone ignored the list's filter. Check that every proxy passes the query on"
        }
        Some(Reason::Denied(Rejection::ListFailed)) => {
            "The reply was no readable list. Check whether a proxy compresses or changes it"
        }
        Some(Reason::Denied(CannotSelfValidate)) => "Set a service account in [keystone.auth]",
        Some(Reason::Denied(AmbiguousTarget)) => "Have the client send a plain path",
        Some(Reason::Denied(AmbiguousBody)) => "Have the client send standard JSON in UTF-8",
        Some(Reason::Denied(rejection)) if rejection.status() < 500 => {
            "Have the client send one valid token in X-Auth-Token"
        }
        _ => "Keystone did not answer the gateway. Run trustgate check",
    }
}

/// One row of `report rollout`.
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
            labels.add(row.caller, row.caller_name);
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
