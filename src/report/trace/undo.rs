//! The steps that undo a breach. Each of the intruder's writes has one, unless the log shows that
//! its item was deleted later.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use super::commands::{self, Direction};
use super::intruder::Account;
use super::item::{Item, account_in};
use crate::audit::{ActionKind, Entity};
use crate::report::answer::record::{Certainty, Record};
use crate::report::answer::users::{User, Users};

/// What a step does, in the order of the steps. They lock out first and destroy last, and each
/// command comes before the deletion of anything that it names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    DisableAccount,
    DeleteApplicationCredential,
    DeleteTrust,
    DeleteCredential,
    // From here on, a step can harm someone else.
    RemoveAssignment,
    ReplaceSecret,
    RevertChange,
    Restore,
    RemoveCreation,
    DeleteUser,
    /// The event does not say exactly what the write did.
    LookUp,
}

/// One step of the clean-up.
pub struct Step {
    pub remedy: Remedy,
    pub command: Option<String>,
    /// The account, or the owner of the item.
    pub user: Option<User>,
    pub item: Option<Item>,
    /// The event that has made the step necessary. An account of `--caller` has none.
    pub record: Option<Rc<Record>>,
}

/// The steps for the events so far.
pub struct Steps<'a> {
    users: &'a Users,
    /// Each step has a number, by the order of its event.
    by_number: BTreeMap<usize, Step>,
    last_number: usize,
    numbers_by_item: HashMap<Item, Vec<usize>>,
    /// The assignments that the intruder has made, even if they are gone.
    his_assignments: HashSet<Item>,
    deleted_users: HashSet<Item>,
}

impl Step {
    /// Returns whether a person must decide about the step.
    pub fn is_check_first(&self) -> bool {
        self.remedy >= Remedy::RemoveAssignment
    }
}

impl<'a> Steps<'a> {
    pub fn new(users: &'a Users) -> Self {
        Self {
            users,
            by_number: BTreeMap::new(),
            last_number: 0,
            numbers_by_item: HashMap::new(),
            his_assignments: HashSet::new(),
            deleted_users: HashSet::new(),
        }
    }

    /// Adds the steps for one of the intruder's events. Returns false if the event does not say
    /// exactly what he has done or seen.
    pub fn add(&mut self, record: &Rc<Record>) -> bool {
        if record.extras.effect == Certainty::None {
            true
        } else if record.is_login() {
            // A federated user who was deleted gets the same id at the next login.
            if let Some(user) = record.principal() {
                self.deleted_users.remove(&self.item_of(user));
            }
            true
        } else if record.is_write() {
            self.add_write(record)
        } else {
            self.add_secrets(record)
        }
    }

    /// Removes the steps about the item that anyone's write has deleted, and returns them.
    pub fn remove_deleted(&mut self, record: &Record) -> Vec<Step> {
        let kind = record.action_kind();
        let is_deletion = matches!(kind, Some(ActionKind::Delete(_) | ActionKind::Unassign(_)));
        // A domain's config can be deleted in parts.
        let is_whole = record.target("config").is_none();
        if !is_deletion || !is_whole || record.extras.effect != Certainty::Certain {
            return Vec::new();
        }
        let Some(item) = Item::of_write(record) else {
            return Vec::new();
        };
        let numbers = self.numbers_by_item.remove(&item).unwrap_or_default();
        if kind == Some(ActionKind::Delete(Entity::User)) {
            self.deleted_users.insert(item);
        }
        let remove = |number| self.by_number.remove(number);
        numbers.iter().filter_map(remove).collect()
    }

    /// Returns all steps in the order in which to take them.
    pub fn finish(self, accounts: &[Account]) -> Vec<Step> {
        let mut steps = Vec::new();
        for account in accounts {
            if !self.deleted_users.contains(&self.item_of(account.user)) {
                let id = self.users.id(account.user);
                steps.push(Step {
                    remedy: Remedy::DisableAccount,
                    command: Some(commands::for_id("user set --disable", id)),
                    user: Some(account.user),
                    item: None,
                    record: account.through.clone(),
                });
            }
        }
        let compromised = HashSet::<User>::from_iter(accounts.iter().map(|it| it.user));
        // The newest comes first, so that several changes to one thing end at its first state.
        for mut step in self.by_number.into_values().rev() {
            // No command may enable a compromised account, or give it a role.
            let is_restoring = matches!(step.remedy, Remedy::RevertChange | Remedy::Restore);
            if is_restoring && step.user.is_some_and(|it| compromised.contains(&it)) {
                step.command = None;
            }
            steps.push(step);
        }
        steps.sort_by_key(|step| step.remedy);
        steps
    }

    fn add_secrets(&mut self, record: &Rc<Record>) -> bool {
        let Some(secrets) = &record.extras.secrets else {
            return true;
        };
        let mut is_exact = record.extras.effect == Certainty::Certain && !secrets.ids.is_empty();
        for id in &secrets.ids {
            match Item::named(Entity::Credential, id, record) {
                Some(item) => {
                    let command = command_for("credential delete", &item);
                    self.push(Remedy::ReplaceSecret, command, Some(item), record);
                }
                None => is_exact = false,
            }
        }
        is_exact
    }

    fn add_write(&mut self, record: &Rc<Record>) -> bool {
        let item = Item::of_write(record);
        let (remedy, command) = match record.action_kind() {
            Some(kind) => self.remedy_for(kind, item.as_ref(), record),
            None => (Remedy::LookUp, None),
        };
        if remedy == Remedy::RemoveAssignment {
            self.his_assignments.extend(item.clone());
        }
        // What he has deleted is not mended if it is deleted once more.
        let item = item.filter(|_| remedy != Remedy::Restore);
        self.push(remedy, command, item, record);
        remedy != Remedy::LookUp
    }

    fn remedy_for(
        &self,
        kind: ActionKind,
        item: Option<&Item>,
        record: &Record,
    ) -> (Remedy, Option<String>) {
        match (kind, item) {
            (ActionKind::Create(entity), Some(item)) => remedy_for_creation(entity, item),
            (ActionKind::Update(entity), Some(item)) => {
                self.remedy_for_update(entity, item, record)
            }
            (ActionKind::Assign(assignment), Some(_)) => {
                let command = commands::for_assignment(assignment, Direction::Remove, record);
                (Remedy::RemoveAssignment, Some(command))
            }
            (ActionKind::Unassign(assignment), Some(item)) => {
                let command = commands::for_assignment(assignment, Direction::Add, record);
                let may_be_older = !self.his_assignments.contains(item);
                (Remedy::Restore, may_be_older.then_some(command))
            }
            (ActionKind::Delete(_), Some(_))
            | (ActionKind::RevokeToken | ActionKind::RevokeAllTokens, _) => (Remedy::Restore, None),
            (ActionKind::ChangePassword | ActionKind::AuthorizeOAuth1 | ActionKind::Other, _) => {
                (Remedy::RevertChange, None)
            }
            (
                ActionKind::Create(_)
                | ActionKind::Update(_)
                | ActionKind::Delete(_)
                | ActionKind::Assign(_)
                | ActionKind::Unassign(_),
                None,
            ) => (Remedy::LookUp, None),
        }
    }

    fn remedy_for_update(
        &self,
        entity: Entity,
        item: &Item,
        record: &Record,
    ) -> (Remedy, Option<String>) {
        // Only `takeover` logs what a write has changed in an account.
        let is_clear =
            || account_in(record, self.users).is_some() && record.columns.change.is_some();
        let noun = match entity {
            Entity::Credential => {
                return (
                    Remedy::ReplaceSecret,
                    command_for("credential delete", item),
                );
            }
            Entity::User if !is_clear() => return (Remedy::LookUp, None),
            Entity::User => "user",
            Entity::Domain => "domain",
            Entity::Project => "project",
            Entity::ApplicationCredential
            | Entity::Trust
            | Entity::AccessRule
            | Entity::Group
            | Entity::Role
            | Entity::Endpoint
            | Entity::Service
            | Entity::Federation
            | Entity::DomainConfig
            | Entity::Other => return (Remedy::RevertChange, None),
        };
        let command = record.extras.enabled.and_then(|is_enabled| {
            let opposite = if is_enabled { "disable" } else { "enable" };
            let id = record.columns.item_id.as_deref()?;
            Some(commands::for_id(&format!("{noun} set --{opposite}"), id))
        });
        (Remedy::RevertChange, command)
    }

    fn push(
        &mut self,
        remedy: Remedy,
        command: Option<String>,
        item: Option<Item>,
        record: &Rc<Record>,
    ) {
        self.last_number += 1;
        if let Some(item) = &item {
            let numbers = self.numbers_by_item.entry(item.clone()).or_default();
            // One command is enough for a grant that is repeated, or a key that he makes and then sees.
            let is_repeated = matches!(remedy, Remedy::RemoveAssignment | Remedy::ReplaceSecret);
            let has_command = |number| {
                self.by_number
                    .get(number)
                    .is_some_and(|it| it.command == command)
            };
            if is_repeated && numbers.iter().any(has_command) {
                return;
            }
            numbers.push(self.last_number);
        }
        let step = Step {
            remedy,
            command,
            user: record.only_owner(),
            item,
            record: Some(record.clone()),
        };
        self.by_number.insert(self.last_number, step);
    }

    fn item_of(&self, user: User) -> Item {
        Item::with_id(Entity::User, self.users.id(user))
    }
}

fn remedy_for_creation(entity: Entity, item: &Item) -> (Remedy, Option<String>) {
    let (remedy, verb) = match entity {
        Entity::ApplicationCredential => (
            Remedy::DeleteApplicationCredential,
            "application credential delete",
        ),
        Entity::Trust => (Remedy::DeleteTrust, "trust delete"),
        Entity::Credential => (Remedy::DeleteCredential, "credential delete"),
        Entity::User => (Remedy::DeleteUser, "user delete"),
        // Keystone deletes only a domain that is disabled.
        Entity::Domain => (Remedy::RemoveCreation, "domain set --disable"),
        Entity::Project => (Remedy::RemoveCreation, "project delete"),
        Entity::Group => (Remedy::RemoveCreation, "group delete"),
        Entity::Role => (Remedy::RemoveCreation, "role delete"),
        Entity::Endpoint => (Remedy::RemoveCreation, "endpoint delete"),
        Entity::DomainConfig => return (Remedy::RevertChange, None),
        Entity::AccessRule | Entity::Service | Entity::Federation | Entity::Other => {
            return (Remedy::RemoveCreation, None);
        }
    };
    (remedy, command_for(verb, item))
}

fn command_for(verb: &str, item: &Item) -> Option<String> {
    Some(commands::for_id(verb, item.id()?))
}
