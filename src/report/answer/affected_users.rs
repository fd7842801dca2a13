//! Determines which users one event affects, and with which outcome for each.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::tokens::TokenId;
use super::users::{User, Users, may_be_anyone};
use crate::policy::{ChangeKind, Outcome, RuleName};
use crate::report::input::request::{NotNamed, Request};
use crate::telemetry::{Concerns, NO_VALID_TOKEN};

/// What one event did to the items of one owner.
#[skip_serializing_none]
#[derive(Clone, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Access {
    pub caller: Option<User>,
    pub actor: Option<User>,
    pub owner: Owner,
    pub rule: RuleName,
    pub outcome: Outcome,
    #[serde(default, skip_serializing_if = "NotNamed::is_zero")]
    pub not_named: NotNamed,
    #[serde(default, skip_serializing_if = "Sender::is_any_user")]
    pub sender: Sender,
    /// The request's token, if `--audit-id` has yet to be applied to it.
    pub token: Option<TokenId>,
}

/// Who can have made a request whose event has no `caller`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub enum Sender {
    #[default]
    AnyUser,
    /// It is a password change, which a user can make without a token.
    Owner,
    /// It had no valid token. Anyone can make Keystone fail, so it says nothing about any user.
    NoUser,
}

impl Sender {
    fn is_any_user(&self) -> bool {
        *self == Self::AnyUser
    }

    fn of(request: &Request) -> Self {
        if request.event.token_status.as_deref() != Some(NO_VALID_TOKEN) {
            Self::AnyUser
        } else if request.event.change.as_deref() == Some(ChangeKind::Password.into()) {
            Self::Owner
        } else {
            Self::NoUser
        }
    }
}

/// The owner in an [`Access`].
#[derive(Clone, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub enum Owner {
    User(User),
    /// A user whom the event does not name. A table shows `?`.
    Unnamed,
    /// The event concerns no particular user. A table shows `-`.
    Nobody,
    /// The event may also have affected any user but these. It becomes a row only for `--owner`.
    AnyoneExcept(Vec<User>),
}

impl Owner {
    /// Returns the user, if this is one.
    pub fn user(&self) -> Option<User> {
        match self {
            Self::User(user) => Some(*user),
            Self::Unnamed | Self::Nobody | Self::AnyoneExcept(_) => None,
        }
    }
}

impl Access {
    /// Returns the same access with another owner.
    pub fn with_owner(&self, owner: Owner) -> Self {
        Self { owner, ..*self }
    }

    /// Iterates over the users that it names.
    pub fn users(&self) -> impl Iterator<Item = User> + use<> {
        let users = [self.caller, self.actor, self.owner.user()];
        users.into_iter().flatten()
    }
}

/// Returns one access for each user whom `request` affects.
pub fn accesses_in(request: &Request, users: &mut Users) -> Vec<Access> {
    let is_listed = match request.outcome {
        Outcome::Own => request.is_recorded_write(),
        Outcome::Refused | Outcome::Nothing => request.caller().is_some(),
        Outcome::Changed | Outcome::Shown | Outcome::Unknown | Outcome::Login => true,
    };
    if !is_listed {
        return Vec::new();
    }
    let affected = AffectedUsers::of(request, users);
    // A password change names its caller as the path spells the id.
    let caller = match request.caller() {
        Some(id) if !request.is_caller_ambiguous() => Some(users.principal(id)),
        _ => None,
    };
    let actor = request.actor().map(|id| users.principal(id));
    let access = |owner, outcome| Access {
        caller,
        actor,
        owner,
        rule: request.rule,
        outcome,
        not_named: request.not_named(),
        sender: Sender::of(request),
        token: None,
    };
    if request.concerns_nobody() {
        return vec![access(Owner::Nobody, request.outcome)];
    }

    let mut accesses = Vec::new();
    // The principal's items are their own, and a user who is known to be affected has a row already.
    let mut excepted = Vec::from_iter(actor.or(caller));
    for (user, outcome) in affected.named {
        accesses.push(access(Owner::User(user), outcome));
        if outcome.took_effect() {
            excepted.push(user);
        }
    }
    if let Some(outcome) = affected.unnamed {
        accesses.push(access(Owner::Unnamed, outcome));
    }
    if affected.may_include_anyone {
        accesses.push(access(Owner::AnyoneExcept(excepted), Outcome::Unknown));
    }
    accesses
}

#[derive(Default)]
struct AffectedUsers {
    /// The most severe outcome for each user whom the event names.
    named: BTreeMap<User, Outcome>,
    /// The outcome for a user whom it does not name, if there is one.
    unnamed: Option<Outcome>,
    may_include_anyone: bool,
}

impl AffectedUsers {
    fn of(request: &Request, users: &mut Users) -> Self {
        let mut affected = Self::default();
        if matches!(request.outcome, Outcome::Own | Outcome::Login) {
            affected.add_principal(request, users);
            return affected;
        }
        affected.add_shown(request, users);

        let outcome = outcome_if_not_listed(request);
        let targeted = request.targeted_users();
        let principal = request.actor().or(request.caller());
        let may_have_changed = !request.is_read() && outcome.took_effect();
        for id in &targeted {
            if Some(&**id) != principal || may_have_changed || request.is_recorded_write() {
                affected.add(id, outcome, users);
            }
        }

        if outcome == Outcome::Refused && targeted.is_empty() {
            affected.unnamed = Some(outcome);
        }
        if outcome.took_effect() {
            if targeted.is_empty() || affected.named.is_empty() || request.is_shown_truncated() {
                affected.unnamed = Some(outcome);
            }
            // A list may hold more than its filters name, and a trust has a second party.
            let may_show_more =
                request.is_read() && (request.event.owner.is_none() || request.has_second_owner());
            let may_change_more = request.event.concerns == Some(Concerns::Anyone);
            affected.may_include_anyone |=
                affected.unnamed.is_some() || may_show_more || may_change_more;
        }
        affected
    }

    /// Adds the user who has logged in, or has written to their own items.
    fn add_principal(&mut self, request: &Request, users: &mut Users) {
        match request.caller() {
            Some(id) if !request.is_caller_ambiguous() => self.add(id, request.outcome, users),
            _ => {
                self.unnamed = Some(request.outcome);
                self.may_include_anyone = true;
            }
        }
    }

    fn add_shown(&mut self, request: &Request, users: &mut Users) {
        // The reply to a write holds the item that was changed.
        let outcome = match request.outcome {
            Outcome::Changed => Outcome::Changed,
            _ => Outcome::Shown,
        };
        for id in request.shown() {
            self.add(id, outcome, users);
        }
    }

    fn add(&mut self, id: &str, outcome: Outcome, users: &mut Users) {
        let user = users.with_id(id);
        if outcome.took_effect() && may_be_anyone(id) {
            self.may_include_anyone = true;
        } else if matches!(outcome, Outcome::Changed | Outcome::Shown) {
            users.confirm(user);
        }
        let most_severe = self.named.entry(user).or_insert(outcome);
        *most_severe = outcome.min(*most_severe);
    }
}

/// Returns the outcome for users who are not listed in `shown`. If that list is complete, nothing of
/// theirs was shown.
fn outcome_if_not_listed(request: &Request) -> Outcome {
    let is_list_complete = !request.shown().is_empty() && !request.is_shown_truncated();
    match request.outcome {
        Outcome::Shown if is_list_complete => Outcome::Nothing,
        Outcome::Shown => Outcome::Unknown,
        outcome => outcome,
    }
}
