//! The steps that take the intruder's access away, and their commands.

use std::collections::HashSet;
use std::rc::Rc;

use super::accounts::Account;
use super::event::Event;
use super::holdings::Holdings;
use crate::report::answer::details::Details;
use crate::report::answer::users::{User, Users};

/// What a step does. The order is one that works: each command needs its user and its roles to
/// exist, and removing a role can delete an application credential.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    Disable,
    DeleteApplicationCredential,
    DeleteTrust,
    DeleteCredential,
    RemoveAssignment,
    DeleteSeenSecret,
    DeleteUser,
    CheckAccount,
    CheckRole,
    CheckConfiguration,
    CheckDeletion,
}

/// One step of the clean-up.
pub struct Step {
    pub remedy: Remedy,
    pub command: Option<String>,
    /// The account, or the owner of the item.
    pub user: Option<User>,
    pub event: Option<Rc<Event>>,
}

impl Step {
    /// Returns whether the step concerns something that may have existed before the breach.
    pub fn is_check_first(&self) -> bool {
        !matches!(
            self.remedy,
            Remedy::Disable
                | Remedy::DeleteApplicationCredential
                | Remedy::DeleteTrust
                | Remedy::DeleteCredential
                | Remedy::DeleteUser
        )
    }
}

/// Returns the steps in the order in which to take them.
pub fn steps(accounts: &[Account], holdings: Holdings, users: &Users) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut disabled = HashSet::new();
    for account in accounts.iter().filter(|it| !holdings.is_deleted(it.user)) {
        let (remedy, verb) = if account.is_created_by_intruder {
            (Remedy::DeleteUser, "user delete")
        } else {
            disabled.insert(account.user);
            (Remedy::Disable, "user set --disable")
        };
        steps.push(Step {
            remedy,
            command: Some(command(verb, &[], users.id(account.user))),
            user: Some(account.user),
            event: account.through.clone(),
        });
    }

    // The newest comes first, because deleting a trust deletes those that were redelegated from it.
    let mut held = Vec::from_iter(holdings.into_held());
    held.sort_by_key(|holding| holding.number);
    for holding in held.into_iter().rev() {
        let user = holding.event.only_owner();
        // Keystone deletes these when their user is disabled, and the command would then fail.
        let is_already_gone = holding.remedy == Remedy::DeleteApplicationCredential
            && user.is_some_and(|user| disabled.contains(&user));
        steps.push(Step {
            remedy: holding.remedy,
            command: if is_already_gone {
                None
            } else {
                holding.command
            },
            user,
            event: Some(holding.event),
        });
    }
    steps.sort_by_key(|step| step.remedy);
    steps
}

/// Returns the command that removes the grant, the membership or the implied role in a write's path.
pub fn remove_assignment(details: &Details) -> String {
    let id = |kind| details.target(kind).unwrap_or_default();
    let Some(role) = details.target("role") else {
        let group = quoted(id("group"));
        return format!(
            "openstack group remove user -- {group} {}",
            quoted(id("user"))
        );
    };
    if let Some(implied) = details.target("implied_role") {
        return command("implied role delete", &[("implied-role", implied)], role);
    }
    let kinds = ["user", "group", "project", "domain"].into_iter();
    let options = Vec::from_iter(kinds.filter_map(|kind| Some((kind, details.target(kind)?))));
    let is_on_system = details
        .target("project")
        .or(details.target("domain"))
        .is_none();
    let verb = if is_on_system {
        "role remove --system=all"
    } else if details.is_inherited() {
        "role remove --inherited"
    } else {
        "role remove"
    };
    command(verb, &options, role)
}

/// Returns an `openstack` command. The ids come from the intruder, so neither the shell nor the
/// client may take one for anything else.
pub fn command(verb: &str, options: &[(&str, &str)], id: &str) -> String {
    let mut command = format!("openstack {verb}");
    for (name, value) in options {
        command += &format!(" --{name}={}", quoted(value));
    }
    format!("{command} -- {}", quoted(id))
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
