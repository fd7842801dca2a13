//! The text format, which says in one sentence what each event did.

use jiff::Timestamp;

use crate::policy::{EC2, Outcome};
use crate::report::answer::affected_users::Access;
use crate::report::answer::details::Details;
use crate::report::answer::names::Names;
use crate::report::answer::users::User;
use crate::report::output::formats::unknown_id;
use crate::report::time::short;
use crate::request::Method;
use crate::util::{enumeration, printable};

/// A sentence names up to this many owners, and counts more.
const MAX_OWNERS: usize = 2;

/// A verb, in the two forms that the outcomes need.
#[derive(Clone, Copy)]
struct Verb {
    infinitive: &'static str,
    past: &'static str,
}

const fn verb(infinitive: &'static str, past: &'static str) -> Verb {
    Verb { infinitive, past }
}

const ADD: Verb = verb("add", "added");
const CHANGE: Verb = verb("change", "changed");
const CREATE: Verb = verb("create", "created");
const DELETE: Verb = verb("delete", "deleted");
const REVOKE: Verb = verb("revoke", "revoked");

/// Returns the time, the client, the caller and the sentence of one event.
pub fn line(time: Timestamp, accesses: &[Access], details: &Details, names: &mut Names) -> String {
    let mut sentence = Sentence {
        accesses,
        details,
        names,
    };
    let client = details.client.as_deref().unwrap_or("-");
    let line = format!(
        "{}  {client}  {}  {}",
        short(time),
        sentence.caller(),
        sentence.predicate()
    );
    printable(&line).into_owned()
}

/// Returns what the caller of an event did, such as `deleted the user erin@Default`.
pub fn predicate(accesses: &[Access], details: &Details, names: &mut Names) -> String {
    Sentence {
        accesses,
        details,
        names,
    }
    .predicate()
}

/// Returns what to call a credential of this type, without an article.
pub fn credential_noun(item_type: Option<&str>) -> &'static str {
    match item_type {
        Some("totp") => "TOTP seed",
        Some(EC2) => "EC2 key",
        _ => "credential",
    }
}

struct Sentence<'a, 'b> {
    accesses: &'a [Access],
    details: &'a Details,
    names: &'a mut Names<'b>,
}

impl Sentence<'_, '_> {
    fn caller(&mut self) -> String {
        let access = self.accesses.first();
        let Some(caller) = access.and_then(|access| access.caller) else {
            return "?".into();
        };
        match access.and_then(|access| access.actor) {
            Some(actor) => format!("{} as {}", self.user(actor), self.user(caller)),
            None => self.user(caller),
        }
    }

    fn predicate(&mut self) -> String {
        let columns = &self.details.columns;
        let outcome = self.accesses.iter().map(|access| access.outcome).min();
        let (verb, object) = if outcome == Some(Outcome::Login) || columns.methods.is_some() {
            (verb("log", "logged"), self.login())
        } else if !Method::parse(&columns.method).is_write() {
            (verb("read", "read"), self.read())
        } else if let Some(action) = &columns.action {
            self.write(action)
        } else {
            (
                verb("send", "sent"),
                format!("{} {}", columns.method, columns.path),
            )
        };
        let mut text = match outcome {
            Some(Outcome::Unknown) => format!("may have {} {object}", verb.past),
            Some(Outcome::Refused) => format!("tried to {} {object} (refused)", verb.infinitive),
            Some(Outcome::Nothing) => format!("tried to {} {object} (no effect)", verb.infinitive),
            _ => format!("{} {object}", verb.past),
        };
        if let Some(comment) = &columns.comment {
            text += &format!(" ({comment})");
        }
        text
    }

    fn login(&mut self) -> String {
        let Details {
            columns, extras, ..
        } = self.details;
        let methods = columns.methods.as_deref().unwrap_or_default();
        let mut text = "in".to_owned();
        if let Some(provider) = &extras.identity_provider {
            text += &format!(" through {provider}");
        } else if columns.item_id.is_some() {
            text += &format!(" with {}", self.item());
        } else if !methods.is_empty() {
            text += &format!(" with {}", enumeration(methods, "and"));
        }
        let scope = columns.scope.as_deref().unwrap_or_default();
        if let Some((kind, id)) = scope.split_once(':') {
            text += &format!(" on {}", self.names.of(kind, id));
        } else if scope == "system" {
            text += " on the system";
        }
        text
    }

    fn read(&mut self) -> String {
        let is_trust = self.details.columns.path.contains("OS-TRUST");
        let noun = if is_trust { "trust" } else { "credential" };
        let items = match self.details.extras.item_count {
            Some(1) => format!("1 {noun}"),
            Some(count) => format!("{count} {noun}s"),
            None if self.details.columns.item_id.is_none() => format!("the {noun}s"),
            None if is_trust => "a trust".into(),
            None => self.a_credential(),
        };
        format!("{items} of {}", self.owners())
    }

    fn write(&mut self, action: &str) -> (Verb, String) {
        match action {
            "create_grant" | "create_system_grant_for_user" | "create_system_grant_for_group" => {
                (verb("grant", "granted"), self.grant("to"))
            }
            "revoke_grant" | "revoke_system_grant_for_user" | "revoke_system_grant_for_group" => {
                (REVOKE, self.grant("from"))
            }
            "create_implied_role" => (
                verb("let", "let"),
                format!("{} imply {}", self.target("role"), self.role()),
            ),
            "add_user_to_group" => (
                ADD,
                format!("{} to the group {}", self.owners(), self.target("group")),
            ),
            "remove_user_from_group" => (
                verb("remove", "removed"),
                format!("{} from the group {}", self.owners(), self.target("group")),
            ),
            "update_user" => self.user_change(),
            "change_password" => (CHANGE, format!("the password of {}", self.owners())),
            "revoke_token" => (REVOKE, format!("a token of {}", self.owners())),
            "revoke_tokens_for_user" => (REVOKE, format!("all tokens of {}", self.owners())),
            "create_credential" | "ec2_create_credential" => (
                ADD,
                format!("{} for {}", self.a_credential(), self.owners()),
            ),
            "update_credential" => (
                CHANGE,
                format!("{} of {}", self.a_credential(), self.owners()),
            ),
            "delete_credential" | "ec2_delete_credential" => (
                DELETE,
                format!("{} of {}", self.a_credential(), self.owners()),
            ),
            "create_application_credential" => (
                CREATE,
                format!("an application credential for {}", self.owners()),
            ),
            "delete_application_credential" => (
                DELETE,
                format!("an application credential of {}", self.owners()),
            ),
            "create_trust" => (CREATE, self.new_trust()),
            "delete_trust" => (DELETE, format!("a trust of {}", self.owners())),
            "create_endpoint" => (CREATE, self.endpoint("at")),
            "update_endpoint" => (CHANGE, self.endpoint("to")),
            _ => self.other_write(action),
        }
    }

    /// A rare action needs no sentence of its own.
    fn other_write(&mut self, action: &str) -> (Verb, String) {
        let item_type = self.details.columns.item_type.as_deref();
        match action.split_once('_') {
            Some(("create", noun)) if item_type == Some(noun) => return (CREATE, self.item()),
            Some(("update", noun)) if item_type == Some(noun) => return (CHANGE, self.item()),
            Some(("delete", noun)) if item_type == Some(noun) => return (DELETE, self.item()),
            _ => {}
        }
        let mut targets = Vec::new();
        for (kind, id) in self.details.columns.targets.iter().flatten() {
            targets.push(format!(
                "the {} {}",
                kind.replace('_', " "),
                self.names.of(kind, id)
            ));
        }
        let mut object = action.to_owned();
        if !targets.is_empty() {
            object += &format!(" on {}", enumeration(targets, "and"));
        }
        (verb("call", "called"), object)
    }

    fn user_change(&mut self) -> (Verb, String) {
        let user = self.owners();
        let enabled = self.details.extras.enabled;
        let (verb, object) = match (self.details.columns.change.as_deref(), enabled) {
            (Some("password"), _) => (verb("set", "set"), format!("the password of {user}")),
            (Some("federated"), _) => (CHANGE, format!("the federated ids of {user}")),
            (Some("options"), _) => (CHANGE, format!("the options of {user}")),
            (Some("name"), _) => (verb("rename", "renamed"), user),
            (_, Some(true)) => return (verb("enable", "enabled"), user),
            (_, Some(false)) => return (verb("disable", "disabled"), user),
            (_, None) => (verb("edit", "edited"), user),
        };
        match enabled {
            Some(true) => (verb, object + " (enabled)"),
            Some(false) => (verb, object + " (disabled)"),
            None => (verb, object),
        }
    }

    fn grant(&mut self, preposition: &str) -> String {
        let mut scope = match ["project", "domain"]
            .into_iter()
            .find(|kind| self.details.target(kind).is_some())
        {
            Some(kind) => format!("the {kind} {}", self.target(kind)),
            None => "the system".into(),
        };
        if self.details.is_inherited() {
            scope = format!("everything below {scope}");
        }
        let assignee = match self.details.target("group") {
            Some(_) => format!("the group {}", self.target("group")),
            None => self.target("user"),
        };
        format!("{} on {scope} {preposition} {assignee}", self.role())
    }

    fn role(&mut self) -> String {
        match (
            &self.details.extras.role_name,
            self.details.target("implied_role"),
        ) {
            (Some(name), _) => name.clone(),
            (None, Some(id)) => self.names.of("role", id),
            (None, None) => self.target("role"),
        }
    }

    fn new_trust(&mut self) -> String {
        match &self.details.extras.trustee {
            Some(trustee) => format!("a trust for {}", self.names.of("user", trustee)),
            None => "a trust".into(),
        }
    }

    fn endpoint(&mut self, preposition: &str) -> String {
        match &self.details.extras.url {
            Some(url) => format!("{} {preposition} {url}", self.item()),
            None => self.item(),
        }
    }

    fn a_credential(&self) -> String {
        let noun = credential_noun(self.details.columns.item_type.as_deref());
        let article = if noun.starts_with('E') { "an" } else { "a" };
        format!("{article} {noun}")
    }

    /// Returns the event's item, such as `the project demo`.
    fn item(&mut self) -> String {
        let Details {
            columns, extras, ..
        } = self.details;
        let kind = columns.item_type.as_deref().unwrap_or("item");
        let noun = if kind == EC2 {
            credential_noun(Some(EC2)).into()
        } else {
            kind.replace('_', " ")
        };
        match (&extras.role_name, &columns.item_id) {
            (Some(name), _) => format!("the {noun} {name}"),
            (None, Some(id)) => format!("the {noun} {}", self.names.of(kind, id)),
            (None, None) => format!("a new {noun}"),
        }
    }

    fn target(&mut self, kind: &str) -> String {
        self.names
            .of(kind, self.details.target(kind).unwrap_or("?"))
    }

    fn owners(&mut self) -> String {
        let named = Vec::from_iter(
            self.accesses
                .iter()
                .filter_map(|access| access.owner.user()),
        );
        let not_named = self
            .accesses
            .first()
            .map_or(0, |access| access.not_named.users);
        if named.len() > MAX_OWNERS || not_named > 0 {
            return format!("{} users", not_named.saturating_add(named.len() as u64));
        }
        if named.is_empty() {
            return match self.details.target("user") {
                Some(_) => self.target("user"),
                None => "unknown users".into(),
            };
        }
        let names = Vec::from_iter(named.into_iter().map(|user| self.user(user)));
        enumeration(names, "and")
    }

    fn user(&mut self, user: User) -> String {
        let users = self.names.users;
        if !users.is_real(user) {
            return unknown_id(users.id(user));
        }
        self.names.of("user", users.id(user))
    }
}
