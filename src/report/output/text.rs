//! The text format, which says in one sentence what each event did.

use crate::audit::{ActionKind, Assignment, Entity};
use crate::policy::{EC2, Outcome};
use crate::report::answer::names::Names;
use crate::report::answer::record::Record;
use crate::report::answer::users::User;
use crate::report::output::formats::unknown_id;
use crate::report::time::short;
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
const DISABLE: Verb = verb("disable", "disabled");
const ENABLE: Verb = verb("enable", "enabled");
const REVOKE: Verb = verb("revoke", "revoked");

/// Returns the time, the client, the caller and the sentence of one event.
pub fn line(record: &Record, names: &mut Names) -> String {
    let mut sentence = Sentence { record, names };
    let client = record.client.as_deref().unwrap_or("-");
    let line = format!(
        "{}  {client}  {}  {}",
        short(record.time()),
        sentence.caller(),
        sentence.predicate()
    );
    printable(&line).into_owned()
}

/// Returns what the caller of an event did, such as `deleted the user erin@Default`.
pub fn predicate(record: &Record, names: &mut Names) -> String {
    Sentence { record, names }.predicate()
}

/// Returns the names of the users whom an event affects, or their number if there are many.
pub fn owners(record: &Record, names: &mut Names) -> String {
    Sentence { record, names }.owners()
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
    record: &'a Record,
    names: &'a mut Names<'b>,
}

impl Sentence<'_, '_> {
    fn caller(&mut self) -> String {
        let access = self.record.accesses.first();
        let Some(caller) = access.and_then(|access| access.caller) else {
            return "?".into();
        };
        match access.and_then(|access| access.actor) {
            Some(actor) => format!("{} as {}", self.user(actor), self.user(caller)),
            None => self.user(caller),
        }
    }

    fn predicate(&mut self) -> String {
        let columns = &self.record.columns;
        let outcome = self
            .record
            .accesses
            .iter()
            .map(|access| access.outcome)
            .min();
        let (verb, object) = if self.record.is_login() {
            (verb("log", "logged"), self.login())
        } else if !self.record.is_write() {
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
        let Record {
            columns, extras, ..
        } = self.record;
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
        let is_trust = self.record.columns.path.contains("OS-TRUST");
        let noun = if is_trust { "trust" } else { "credential" };
        let items = match self.record.extras.item_count {
            Some(1) => format!("1 {noun}"),
            Some(count) => format!("{count} {noun}s"),
            None if self.record.columns.item_id.is_none() => format!("the {noun}s"),
            None if is_trust => "a trust".into(),
            None => self.a_credential(),
        };
        format!("{items} of {}", self.owners())
    }

    fn write(&mut self, action: &str) -> (Verb, String) {
        match ActionKind::of(action) {
            Some(ActionKind::Create(entity)) => self.creation(entity),
            Some(ActionKind::Update(Entity::User)) => self.user_change(),
            Some(ActionKind::Update(Entity::Endpoint)) => (CHANGE, self.endpoint("to")),
            Some(ActionKind::Update(entity)) => match self.record.extras.enabled {
                Some(true) => (ENABLE, self.entity(entity)),
                Some(false) => (DISABLE, self.entity(entity)),
                None => (CHANGE, self.entity(entity)),
            },
            Some(ActionKind::Delete(entity)) => (DELETE, self.entity(entity)),
            Some(ActionKind::Assign(assignment)) => self.assigning(assignment),
            Some(ActionKind::Unassign(assignment)) => self.unassigning(assignment),
            Some(ActionKind::ChangePassword) => {
                (CHANGE, format!("the password of {}", self.owners()))
            }
            Some(ActionKind::RevokeToken) => (REVOKE, format!("a token of {}", self.owners())),
            Some(ActionKind::RevokeAllTokens) => {
                (REVOKE, format!("all tokens of {}", self.owners()))
            }
            Some(ActionKind::AuthorizeOAuth1 | ActionKind::Other) | None => {
                self.other_write(action)
            }
        }
    }

    fn creation(&mut self, entity: Entity) -> (Verb, String) {
        match entity {
            Entity::Credential => (
                ADD,
                format!("{} for {}", self.a_credential(), self.owners()),
            ),
            Entity::ApplicationCredential => (
                CREATE,
                format!("an application credential for {}", self.owners()),
            ),
            Entity::Trust => (CREATE, self.new_trust()),
            Entity::Endpoint => (CREATE, self.endpoint("at")),
            other => (CREATE, self.entity(other)),
        }
    }

    /// Returns the thing that a write names.
    fn entity(&mut self, entity: Entity) -> String {
        match entity {
            Entity::Credential => format!("{} of {}", self.a_credential(), self.owners()),
            Entity::ApplicationCredential => {
                format!("an application credential of {}", self.owners())
            }
            Entity::Trust => format!("a trust of {}", self.owners()),
            Entity::DomainConfig => format!("the config of the domain {}", self.target("domain")),
            Entity::User
            | Entity::AccessRule
            | Entity::Domain
            | Entity::Project
            | Entity::Group
            | Entity::Role
            | Entity::Endpoint
            | Entity::Service
            | Entity::Federation
            | Entity::Other => self.item(),
        }
    }

    fn assigning(&mut self, assignment: Assignment) -> (Verb, String) {
        match assignment {
            Assignment::Grant | Assignment::SystemGrant => {
                (verb("grant", "granted"), self.grant("to"))
            }
            Assignment::Membership => (
                ADD,
                format!("{} to the group {}", self.owners(), self.target("group")),
            ),
            Assignment::ImpliedRole => (
                verb("let", "let"),
                format!("{} imply {}", self.target("role"), self.role()),
            ),
        }
    }

    fn unassigning(&mut self, assignment: Assignment) -> (Verb, String) {
        match assignment {
            Assignment::Grant | Assignment::SystemGrant => (REVOKE, self.grant("from")),
            Assignment::Membership => (
                verb("remove", "removed"),
                format!("{} from the group {}", self.owners(), self.target("group")),
            ),
            Assignment::ImpliedRole => (
                verb("stop", "stopped"),
                format!("{} from implying {}", self.target("role"), self.role()),
            ),
        }
    }

    /// A rare action needs no sentence of its own.
    fn other_write(&mut self, action: &str) -> (Verb, String) {
        let mut targets = Vec::new();
        for (kind, id) in self.record.columns.targets.iter().flatten() {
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
        let enabled = self.record.extras.enabled;
        let (verb, object) = match (self.record.columns.change.as_deref(), enabled) {
            (Some("password"), _) => (verb("set", "set"), format!("the password of {user}")),
            (Some("federated"), _) => (CHANGE, format!("the federated ids of {user}")),
            (Some("options"), _) => (CHANGE, format!("the options of {user}")),
            (Some("name"), _) => (verb("rename", "renamed"), user),
            (_, Some(true)) => return (ENABLE, user),
            (_, Some(false)) => return (DISABLE, user),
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
            .find(|kind| self.record.target(kind).is_some())
        {
            Some(kind) => format!("the {kind} {}", self.target(kind)),
            None => "the system".into(),
        };
        if self.record.is_inherited() {
            scope = format!("everything below {scope}");
        }
        let assignee = match self.record.target("group") {
            Some(_) => format!("the group {}", self.target("group")),
            None => self.target("user"),
        };
        format!("{} on {scope} {preposition} {assignee}", self.role())
    }

    fn role(&mut self) -> String {
        match (
            &self.record.extras.role_name,
            self.record.target("implied_role"),
        ) {
            (Some(name), _) => name.clone(),
            (None, Some(id)) => self.names.of("role", id),
            (None, None) => self.target("role"),
        }
    }

    fn new_trust(&mut self) -> String {
        match &self.record.extras.trustee {
            Some(trustee) => format!("a trust for {}", self.names.of("user", trustee)),
            None => "a trust".into(),
        }
    }

    fn endpoint(&mut self, preposition: &str) -> String {
        match &self.record.extras.url {
            Some(url) => format!("{} {preposition} {url}", self.item()),
            None => self.item(),
        }
    }

    fn a_credential(&self) -> String {
        let noun = credential_noun(self.record.columns.item_type.as_deref());
        let article = if noun.starts_with('E') { "an" } else { "a" };
        format!("{article} {noun}")
    }

    /// Returns the event's item, such as `the project demo`.
    fn item(&mut self) -> String {
        let Record {
            columns, extras, ..
        } = self.record;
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
        self.names.of(kind, self.record.target(kind).unwrap_or("?"))
    }

    fn owners(&mut self) -> String {
        let named = Vec::from_iter(self.record.owners());
        let not_named = self
            .record
            .accesses
            .first()
            .map_or(0, |access| access.not_named.users);
        if named.len() > MAX_OWNERS || not_named > 0 {
            return format!("{} users", not_named.saturating_add(named.len() as u64));
        }
        if named.is_empty() {
            return match self.record.target("user") {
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
