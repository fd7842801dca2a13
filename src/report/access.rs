//! Who saw, changed or tried whose? What a line does not say is unknown, and never guessed.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::entry::Request;
use super::output::Row;
use super::time::Tally;
use super::users::{User, Users};
use super::{Question, say};
use crate::policy::looks_like_id;

/// The gravest first.
const RULES: [&str; 4] = ["takeover", "credentials", "single_trust", "trust_list"];

/// The gravest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Outcome {
    Changed,
    Shown,
    Unknown,
    Refused,
    Nothing,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    caller: Option<User>,
    actor: Option<User>,
    owner: Option<User>,
    rule: String,
    outcome: Outcome,
}

pub struct Access {
    caller: Option<String>,
    owner: Option<String>,
    rows: HashMap<Key, Tally>,
    /// For `--owner`: lines that may concern anybody but these users, who have their rows.
    open: HashMap<(Key, Vec<User>), Tally>,
}

impl Access {
    pub fn new(caller: Option<String>, owner: Option<String>) -> Self {
        Self {
            caller,
            owner,
            rows: HashMap::new(),
            open: HashMap::new(),
        }
    }
}

impl Question for Access {
    const COLUMNS: (&[&str], &[&str]) = (&["caller", "actor", "owner"], &["rule", "outcome"]);
    const NOTHING: &str = "The log shows nobody seeing, changing or trying what is another's.";

    fn note(&mut self, request: &Request, users: &mut Users) {
        let (mut findings, is_open) = findings(request, users);
        if findings.is_empty() && !is_open {
            return;
        }
        findings.sort_unstable();
        findings.dedup_by_key(|(owner, _)| *owner);
        let mut key = Key {
            caller: request.caller.map(|id| users.with_id(id)),
            actor: request.actor.map(|id| users.with_id(id)),
            owner: None,
            rule: request.rule.into(),
            outcome: Outcome::Unknown,
        };
        if is_open && self.owner.is_some() {
            let listed = findings.iter().filter_map(|(owner, _)| *owner);
            let settled = (key.clone(), listed.chain(key.caller).collect());
            self.open.entry(settled).or_default().note(request.time);
        }
        for finding in findings {
            (key.owner, key.outcome) = finding;
            self.rows.entry(key.clone()).or_default().note(request.time);
        }
    }

    fn select(&mut self, users: &mut Users) -> Result<(), String> {
        let mut unseen = Vec::new();
        let mut find = |text: &String| {
            let found = users.called(text);
            if found.is_empty() && !looks_like_id(text) {
                unseen.push(format!(
                    "The log holds no user {text}. Give the id, or try --names."
                ));
            }
            if found.is_empty() {
                vec![users.with_id(text)]
            } else {
                found
            }
        };
        let (callers, owners) = (
            self.caller.as_ref().map(&mut find),
            self.owner.as_ref().map(find),
        );
        let is_in = |user: Option<User>, wanted: &[User]| user.is_some_and(|u| wanted.contains(&u));
        if let Some(owners) = owners {
            self.rows.retain(|key, _| is_in(key.owner, &owners));
            for ((key, settled), tally) in &self.open {
                for &owner in owners.iter().filter(|owner| !settled.contains(owner)) {
                    let key = Key {
                        owner: Some(owner),
                        ..key.clone()
                    };
                    self.rows.entry(key).or_default().add(*tally);
                }
            }
        }
        if let Some(callers) = callers {
            // A line without a caller may be anybody's, but the report does not guess.
            (self.rows).retain(|key, _| is_in(key.caller, &callers) || is_in(key.actor, &callers));
        }
        // An empty answer about a name that was never there would pass for an all-clear.
        if self.rows.is_empty() && !unseen.is_empty() {
            return Err(unseen.join(" "));
        }
        unseen.iter().for_each(|line| say(line));
        Ok(())
    }

    fn rows(&self) -> Vec<Row> {
        let mut rows: Vec<_> = self.rows.iter().collect();
        rows.sort_by_key(|(key, tally)| {
            let rule = RULES.iter().position(|rule| *rule == key.rule);
            (
                key.outcome,
                rule,
                Reverse(tally.count),
                tally.first,
                key.caller,
                key.actor,
                key.owner,
            )
        });
        let row = |(key, tally): (&Key, &Tally)| {
            let outcome =
                ["changed", "shown", "unknown", "refused", "nothing"][key.outcome as usize];
            Row {
                users: vec![key.caller, key.actor, key.owner],
                words: vec![key.rule.clone(), outcome.into()],
                tally: *tally,
            }
        };
        rows.into_iter().map(row).collect()
    }
}

/// The owners that a line concerns, with `None` for one that it does not name, and whether it
/// leaves open that it concerns any other.
fn findings(request: &Request, users: &mut Users) -> (Vec<(Option<User>, Outcome)>, bool) {
    let outcome = outcome_of(request);
    let is_held = matches!(request.decision, "merge" | "narrow")
        || matches!(request.reason, "own_filter" | "owner");
    let is_own = |id: &str| Some(id) == request.caller;
    let mut findings = Vec::new();
    // To a trustee who impersonates, the caller's own are another's.
    if let Some(caller) = request.actor.and(request.caller)
        && (is_held || request.named().any(|id| is_own(&id)))
    {
        let is_item = request.reason == "owner"
            && request.method == "GET"
            && !request.path.ends_with("OS-EC2");
        let outcome = if outcome == Outcome::Unknown && request.status == 200 && is_item {
            Outcome::Shown
        } else {
            outcome
        };
        findings.push((Some(users.with_id(caller)), outcome));
    }
    let is_anonymous_try = request.caller.is_none() && outcome >= Outcome::Refused;
    if (is_held && request.shown.is_none()) || is_anonymous_try {
        return (findings, false);
    }

    let others = request.named().filter(|id| !is_own(id));
    let named: Vec<_> = others.map(|id| Some(users.with_id(&id))).collect();
    if let Some(shown) = request.shown.filter(|_| request.is_read()) {
        findings.extend(
            shown
                .iter()
                .map(|id| (Some(users.with_id(&id.0)), Outcome::Shown)),
        );
        // A trust whose trustor is named, and that shows nobody, is one that the caller is party to.
        let is_party = request.rule == "single_trust" && request.method.eq_ignore_ascii_case("GET");
        let rest = if request.shows_more {
            Outcome::Unknown
        } else {
            Outcome::Nothing
        };
        findings.extend(
            named
                .into_iter()
                .filter(|_| !is_party)
                .map(|owner| (owner, rest)),
        );
        findings.extend(request.shows_more.then_some((None, Outcome::Unknown)));
        return (findings, request.shows_more);
    }
    // A credential has one owner. A trust has a second party, whom no line without `shown` names.
    let is_named = request.named().next().is_some();
    let is_trust = matches!(request.rule, "trust_list" | "single_trust");
    let is_open = outcome == Outcome::Unknown && (!is_named || (is_trust && !named.is_empty()));
    findings.extend(named.into_iter().map(|owner| (owner, outcome)));
    if !is_named && outcome != Outcome::Nothing {
        findings.push((None, outcome));
    }
    (
        findings,
        is_open || (outcome == Outcome::Changed && !is_named),
    )
}

/// As far as the status tells.
fn outcome_of(request: &Request) -> Outcome {
    match request.status {
        _ if request.decision == "deny" || request.error == Some("log_full") => Outcome::Refused,
        200..300 if request.method.eq_ignore_ascii_case("HEAD") => Outcome::Nothing,
        200..300 if request.is_read() => Outcome::Unknown,
        200..300 => Outcome::Changed,
        // Keystone may have finished a write whose reply nobody saw.
        499.. if !request.is_read() && request.error != Some("no_backend") => Outcome::Unknown,
        400..499 if request.status != 404 => Outcome::Refused,
        _ => Outcome::Nothing,
    }
}
