//! What the intruder has made, seen or changed, as far as the log does not show that it is gone.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use super::event::{Certainty, Event};
use super::undo::{self, Remedy};
use crate::audit::kind_of_action;
use crate::policy::{EC2, Outcome, looks_like_id};
use crate::report::answer::users::{User, Users, key, may_be_anyone};
use crate::telemetry::Sensitive;

/// Something in Keystone, with its id in the form in which all spellings are equal.
#[derive(Clone, PartialEq, Eq, Hash)]
enum HeldItem {
    Credential(String),
    ApplicationCredential(String),
    Trust(String),
    /// A grant, a membership or an implied role. It has no id, so this is the command that removes it.
    Assignment(String),
    /// A user, a project, a domain, a group or a role.
    Named {
        kind: String,
        id: String,
    },
    /// Keystone deletes all application credentials of a user who is disabled.
    ApplicationCredentialsOf(User),
    /// A change that no command can undo, by its number.
    Change(usize),
}

/// One thing to undo, with the event that it comes from.
pub struct Holding {
    pub remedy: Remedy,
    pub command: Option<String>,
    pub event: Rc<Event>,
    pub number: usize,
}

pub struct Holdings<'a> {
    users: &'a Users,
    held: HashMap<HeldItem, Holding>,
    /// The items that Keystone deletes along with each item.
    dependents: HashMap<HeldItem, Vec<HeldItem>>,
    /// Whose TOTP seeds the intruder knows, with each seed's id. A list does not say which it is.
    seeds: HashMap<User, BTreeSet<Option<String>>>,
    created_users: HashSet<User>,
    deleted_users: HashSet<User>,
    count: usize,
}

impl HeldItem {
    fn named(kind: &str, id: &str) -> Self {
        Self::Named {
            kind: kind.into(),
            id: key(id).into(),
        }
    }
}

impl<'a> Holdings<'a> {
    pub fn new(users: &'a Users) -> Self {
        Self {
            users,
            held: HashMap::new(),
            dependents: HashMap::new(),
            seeds: HashMap::new(),
            created_users: HashSet::new(),
            deleted_users: HashSet::new(),
            count: 0,
        }
    }

    /// Returns whether the intruder has what this login has needed.
    ///
    /// A trust counts only if the intruder made it. Its id is no secret, and only its trustee can
    /// use it.
    pub fn suffice_for(&self, login: &Event) -> bool {
        let columns = &login.details.columns;
        let item = match (columns.item_type.as_deref(), login.item_id()) {
            (Some(EC2), Some(id)) => Some(HeldItem::Credential(login.credential_id(id))),
            (Some("application_credential"), Some(id)) => {
                Some(HeldItem::ApplicationCredential(key(id).into()))
            }
            (Some("trust"), Some(id)) => Some(HeldItem::Trust(key(id).into())),
            _ => None,
        };
        // A login that has also needed a password is not explained by the seed.
        let has_only_totp = columns.methods.as_ref().is_some_and(|it| it == &["totp"]);
        let seeds = login.principal().and_then(|user| self.seeds.get(&user));
        item.is_some_and(|item| self.held.contains_key(&item))
            || (has_only_totp && seeds.is_some_and(|seeds| !seeds.is_empty()))
    }

    /// Adds what one of the intruder's events has left behind. Returns false if the event does not
    /// say exactly what that is.
    pub fn add(&mut self, event: &Rc<Event>) -> bool {
        if event.effect == Certainty::None || event.is_login() {
            return true;
        }
        if !event.is_write() {
            return self.add_secrets(event);
        }
        match event.action() {
            "create_user" | "update_user" => self.add_account(event),
            "create_credential" | "ec2_create_credential" => {
                self.add_credential(event, Remedy::DeleteCredential)
            }
            // The intruder has chosen its secret, or has seen it in the reply.
            "update_credential" => self.add_credential(event, Remedy::DeleteSeenSecret),
            "create_application_credential" | "create_trust" => self.add_delegation(event),
            "create_grant"
            | "create_system_grant_for_user"
            | "create_system_grant_for_group"
            | "add_user_to_group"
            | "create_implied_role" => self.add_assignment(event),
            "delete_user" if self.is_created_user(event) => true,
            "delete_user" | "delete_project" | "delete_domain" => {
                self.add_change(event, Remedy::CheckDeletion)
            }
            "" => false,
            action => match kind_of_action(action) {
                Some(Sensitive::AdminGranted) => self.add_change(event, Remedy::CheckRole),
                Some(_) => self.add_change(event, Remedy::CheckConfiguration),
                None => true,
            },
        }
    }

    /// Forgets what a write by anyone has deleted.
    pub fn remove_deleted(&mut self, event: &Event) {
        if event.effect != Certainty::Certain {
            return;
        }
        let id = event.item_id().unwrap_or_default();
        let item = match event.action() {
            "delete_credential" | "ec2_delete_credential" => {
                let id = event.credential_id(id);
                self.forget_seed(event, &id);
                HeldItem::Credential(id)
            }
            "delete_application_credential" => HeldItem::ApplicationCredential(key(id).into()),
            "delete_trust" => HeldItem::Trust(key(id).into()),
            "revoke_grant"
            | "revoke_system_grant_for_user"
            | "revoke_system_grant_for_group"
            | "remove_user_from_group"
            | "delete_implied_role" => assignment(event),
            "update_user" => match (event.details.extras.enabled, event.only_owner()) {
                (Some(false), Some(user)) => HeldItem::ApplicationCredentialsOf(user),
                _ => return,
            },
            "delete_user" => {
                self.deleted_users.extend(event.only_owner());
                HeldItem::named("user", id)
            }
            action @ ("delete_project" | "delete_domain" | "delete_group" | "delete_role") => {
                HeldItem::named(action.trim_start_matches("delete_"), id)
            }
            _ => return,
        };
        self.held.remove(&item);
        for dependent in self.dependents.remove(&item).unwrap_or_default() {
            self.held.remove(&dependent);
        }
    }

    pub fn is_deleted(&self, user: User) -> bool {
        self.deleted_users.contains(&user)
    }

    pub fn into_held(self) -> impl Iterator<Item = Holding> {
        self.held.into_values()
    }

    fn add_secrets(&mut self, event: &Rc<Event>) -> bool {
        let Some(secrets) = &event.secrets else {
            return true;
        };
        if event.effect != Certainty::Certain {
            return false;
        }
        for access in &event.accesses {
            if let Some(user) = access.owner.user()
                && access.outcome == Outcome::Shown
                && secrets.has_seed
            {
                self.seeds.entry(user).or_default().insert(None);
            }
        }
        let mut is_exact = !secrets.ids.is_empty();
        for id in &secrets.ids {
            is_exact &= self.hold_credential(event, id, Remedy::DeleteSeenSecret);
        }
        is_exact
    }

    fn add_credential(&mut self, event: &Rc<Event>, remedy: Remedy) -> bool {
        let Some(id) = event.item_id() else {
            return false;
        };
        if let Some(user) = event.only_owner()
            && event.is_about_a_seed()
        {
            let seeds = self.seeds.entry(user).or_default();
            seeds.insert(Some(event.credential_id(id)));
        }
        event.effect == Certainty::Certain && self.hold_credential(event, id, remedy)
    }

    fn hold_credential(&mut self, event: &Rc<Event>, named: &str, remedy: Remedy) -> bool {
        if may_be_anyone(named) {
            return false;
        }
        let id = event.credential_id(named);
        let command = undo::command("credential delete", &[], &id);
        let owner = Vec::from_iter(event.only_owner().map(|user| self.user_item(user)));
        self.hold(
            HeldItem::Credential(id),
            owner,
            remedy,
            Some(command),
            event,
        );
        true
    }

    fn forget_seed(&mut self, deletion: &Event, id: &str) {
        if self.held.contains_key(&HeldItem::Credential(id.to_owned()))
            && deletion.is_about_a_seed()
            && let Some(seeds) = deletion.only_owner().and_then(|it| self.seeds.get_mut(&it))
            && !seeds.remove(&Some(id.to_owned()))
        {
            seeds.remove(&None);
        }
    }

    fn add_delegation(&mut self, event: &Rc<Event>) -> bool {
        let Some(id) = event.item_id().filter(|id| !may_be_anyone(id)) else {
            return false;
        };
        let mut parents = Vec::from_iter(event.owners().map(|user| self.user_item(user)));
        if event.action() == "create_trust" {
            let trustee = event.details.extras.trustee.as_deref();
            parents.extend(trustee.map(|id| HeldItem::named("user", id)));
            let command = Some(undo::command("trust delete", &[], id));
            let item = HeldItem::Trust(key(id).into());
            self.hold(item, parents, Remedy::DeleteTrust, command, event);
        } else {
            parents.extend(event.owners().map(HeldItem::ApplicationCredentialsOf));
            let command = Some(undo::command("application credential delete", &[], id));
            let item = HeldItem::ApplicationCredential(key(id).into());
            self.hold(
                item,
                parents,
                Remedy::DeleteApplicationCredential,
                command,
                event,
            );
        }
        true
    }

    fn add_assignment(&mut self, event: &Rc<Event>) -> bool {
        let mut parents = Vec::new();
        for (kind, id) in event.details.columns.targets.iter().flatten() {
            // The client takes names as well. If Keystone has not accepted the text as an id, a
            // command could remove another user's grant.
            let is_id = event.effect == Certainty::Certain || looks_like_id(&key(id));
            if !is_id || may_be_anyone(id) {
                return false;
            }
            parents.push(HeldItem::named(kind.trim_start_matches("implied_"), id));
        }
        let command = Some(undo::remove_assignment(&event.details));
        self.hold(
            assignment(event),
            parents,
            Remedy::RemoveAssignment,
            command,
            event,
        );
        true
    }

    fn add_account(&mut self, event: &Rc<Event>) -> bool {
        let Some(user) = event.account(self.users) else {
            return false;
        };
        if event.action() == "create_user" {
            self.created_users.insert(user);
            return true;
        }
        if event.takes_over() && !self.created_users.contains(&user) {
            let item = self.user_item(user);
            self.hold(item, Vec::new(), Remedy::CheckAccount, None, event);
        }
        // Only `takeover` logs what a write has changed.
        event.details.columns.change.is_some()
    }

    fn add_change(&mut self, event: &Rc<Event>, remedy: Remedy) -> bool {
        self.hold(
            HeldItem::Change(self.count),
            Vec::new(),
            remedy,
            None,
            event,
        );
        true
    }

    /// Adds `item`, which Keystone deletes along with any of its `parents`. Seeing a key does not
    /// change that the intruder has made it, so the first event stays.
    fn hold(
        &mut self,
        item: HeldItem,
        parents: Vec<HeldItem>,
        remedy: Remedy,
        command: Option<String>,
        event: &Rc<Event>,
    ) {
        if self.held.contains_key(&item) {
            return;
        }
        for parent in parents {
            self.dependents
                .entry(parent)
                .or_default()
                .push(item.clone());
        }
        let holding = Holding {
            remedy,
            command,
            event: event.clone(),
            number: self.count,
        };
        self.held.insert(item, holding);
        self.count += 1;
    }

    fn is_created_user(&self, event: &Event) -> bool {
        event.owners().any(|it| self.created_users.contains(&it))
    }

    fn user_item(&self, user: User) -> HeldItem {
        HeldItem::named("user", self.users.id(user))
    }
}

fn assignment(event: &Event) -> HeldItem {
    HeldItem::Assignment(key(&undo::remove_assignment(&event.details)).into())
}
