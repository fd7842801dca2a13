//! The sentences of a trace. Each starts with fixed words, so that no name can pass for a command.

use super::intruder::Account;
use super::leads::{Kind, Lead};
use super::undo::{Remedy, Step};
use crate::audit::{ActionKind, Assignment, Entity};
use crate::report::answer::names::Names;
use crate::report::answer::record::Record;
use crate::report::answer::users::User;
use crate::report::output::text;
use crate::util::enumeration;

/// Returns how an account was compromised.
pub fn cause(account: &Account, names: &mut Names) -> String {
    let Some(record) = &account.through else {
        return "given with --caller".into();
    };
    let principal = name(record.principal(), names);
    format!("{principal} {}", text::predicate(record, names))
}

/// Returns what to do in a step.
pub fn step(step: &Step, names: &mut Names) -> String {
    let user = name(step.user, names);
    let Some(record) = step.record.as_deref() else {
        return format!("Disable {user}.");
    };
    let advice = match step.remedy {
        Remedy::DisableAccount => return format!("Disable {user}."),
        Remedy::ReplaceSecret => return known_secret(step, record, names),
        Remedy::DeleteApplicationCredential | Remedy::DeleteTrust | Remedy::DeleteCredential => {
            "Delete it."
        }
        Remedy::RemoveAssignment => "Undo that if it is new.",
        Remedy::RevertChange => "Compare that with your own records, and set it back.",
        Remedy::Restore => "Restore that if it is needed, and existed before the breach.",
        Remedy::RemoveCreation
            if record.action_kind() == Some(ActionKind::Create(Entity::Domain)) =>
        {
            "Disable it, and delete it if nobody needs it."
        }
        Remedy::RemoveCreation => "Delete it if nobody needs it.",
        Remedy::DeleteUser => "Delete that user if nobody knows them.",
        Remedy::LookUp => "Look in Keystone for what that did, and undo it.",
    };
    let deed = text::predicate(record, names);
    format!(
        "The intruder {deed}. {advice}{}",
        route_of_implied_role(step, record)
    )
}

fn known_secret(step: &Step, record: &Record, names: &mut Names) -> String {
    const ADVICE: &str = "Replace it, and then delete it.";
    let types = match &record.extras.secrets {
        Some(secrets) => &secrets.types[..],
        None => record.columns.item_type.as_slice(),
    };
    let noun = match types {
        [only] => text::credential_noun(Some(only)),
        _ => "credential",
    };
    let owners = text::owners(record, names);
    if step.user.is_some() && types.len() <= 1 {
        return format!("The intruder knows this {noun} of {owners}. {ADVICE}");
    }
    let id = step
        .item
        .as_ref()
        .and_then(|item| item.id())
        .unwrap_or_default();
    let mut text = format!("The intruder saw this {noun} in a list of those of {owners}");
    if types.len() > 1 {
        text += &format!(", with the types {}", enumeration(types, "and"));
    }
    format!("{text}. {ADVICE} GET /v3/credentials/{id} gives its owner and its type.")
}

/// The client's command fails if the prior role belongs to a domain.
fn route_of_implied_role(step: &Step, record: &Record) -> String {
    let method = match record.action_kind() {
        _ if step.command.is_none() => return String::new(),
        Some(ActionKind::Assign(Assignment::ImpliedRole)) => "DELETE",
        Some(ActionKind::Unassign(Assignment::ImpliedRole)) => "PUT",
        _ => return String::new(),
    };
    let id = |kind| record.target(kind).unwrap_or_default();
    format!(
        " For a role of a domain, the command fails. Use {method} /v3/roles/{}/implies/{} instead.",
        id("role"),
        id("implied_role")
    )
}

/// Returns why a lead needs a look.
pub fn lead(lead: &Lead, names: &mut Names) -> String {
    let user = name(lead.user, names);
    match lead.kind {
        Kind::AccountEnabled => {
            format!("The intruder enabled {user}, and may know that account's password.")
        }
        Kind::AccountGivenRole => format!(
            "The intruder gave {user} a role or a group, and may know that account's password."
        ),
        Kind::GroupGivenRole => {
            "The intruder gave a group a role, and may control one of its members.".into()
        }
        Kind::AssignmentGone => {
            "This is gone again, but someone may have used it in the meantime.".into()
        }
        Kind::TokenHeld => format!(
            "The intruder may have tokens of {user}. Change that user's password and own secrets."
        ),
        Kind::ServiceActed => format!(
            "A service at {} acted for the intruder, and may still hold what was started there.",
            lead.first.client.as_deref().unwrap_or_default()
        ),
        Kind::SharedAddress => {
            format!("The user {user} was active from one of the intruder's addresses.")
        }
        Kind::NoCaller => "This write names no caller, so it could be the intruder's.".into(),
        Kind::NotFollowed => {
            "The event does not say exactly what this request did. Look in Keystone.".into()
        }
        Kind::ListCut => {
            "This list showed more than its event names. Assume that the intruder has all of it."
                .into()
        }
        Kind::Oauth1Grant => {
            "An OAuth1 grant outlives a new password. Delete the user's access tokens.".into()
        }
        Kind::CatalogChanged => {
            "From this time on, clients may have sent their tokens to the intruder.".into()
        }
        Kind::FederationChanged => {
            "From this time on, the intruder may have been able to log in as any user.".into()
        }
    }
}

/// Returns what to call a user.
pub fn name(user: Option<User>, names: &mut Names) -> String {
    let users = names.users;
    match user {
        Some(user) => names.of("user", users.id(user)),
        None => "an unknown user".into(),
    }
}
