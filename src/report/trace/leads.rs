//! The leads: what the trace has not followed, and a person should look at.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::accounts::Account;
use super::event::{Certainty, Event};
use crate::audit::kind_of_action;
use crate::report::answer::affected_users::Sender;
use crate::report::answer::users::{User, Users};
use crate::telemetry::Sensitive;

/// Why an event is a lead.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    AccountEnabled,
    AccountGivenRole,
    GroupGivenRole,
    /// The intruder has a token of an account that is not compromised.
    TokenHeld,
    SharedAddress,
    NoCaller,
    NotFollowed,
    ListCut,
    Oauth1Grant,
    CatalogChanged,
    FederationChanged,
}

/// One or more events that raise the same question.
pub struct Lead {
    pub kind: Kind,
    pub user: Option<User>,
    pub first: Rc<Event>,
    pub count: u64,
}

/// Events with the same key make one lead.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    kind: Kind,
    user: Option<User>,
    /// An address, a group or a path.
    text: String,
}

#[derive(Default)]
pub struct Leads(HashMap<Key, Lead>);

impl Leads {
    /// Adds the leads in one of the intruder's events. `is_followed` is false if the event does not
    /// say exactly what it has left behind.
    pub fn add_intruders_event(&mut self, event: &Rc<Event>, is_followed: bool, users: &Users) {
        if event.principal().is_some() {
            self.add(Kind::TokenHeld, event.principal(), "", event);
        }
        if event.effect == Certainty::None {
            return;
        }
        let path = &event.details.columns.path;
        let is_cut = event.accesses.iter().any(|it| !it.not_named.is_zero());
        if is_cut && !event.is_write() {
            self.add(Kind::ListCut, None, path, event);
        } else if !is_followed {
            self.add(Kind::NotFollowed, None, path, event);
        }

        let account = event.account(users);
        match event.action() {
            "update_user" if account.is_some() && event.details.extras.enabled == Some(true) => {
                self.add(Kind::AccountEnabled, account, "", event);
            }
            "create_grant"
            | "create_system_grant_for_user"
            | "create_system_grant_for_group"
            | "add_user_to_group" => {
                if account.is_some() {
                    self.add(Kind::AccountGivenRole, account, "", event);
                } else if let Some(group) = event.details.target("group") {
                    self.add(Kind::GroupGivenRole, None, group, event);
                }
            }
            "authorize_request_token" => self.add(Kind::Oauth1Grant, None, path, event),
            action => match kind_of_action(action) {
                Some(Sensitive::CatalogChanged) => {
                    self.add(Kind::CatalogChanged, None, path, event);
                }
                Some(Sensitive::FederationChanged) => {
                    self.add(Kind::FederationChanged, None, path, event);
                }
                _ => {}
            },
        }
    }

    /// Adds a write that has taken effect and names no caller, because it could be the intruder's.
    pub fn add_if_anonymous(&mut self, event: &Rc<Event>) {
        if event.caller().is_some() || !event.is_write() {
            return;
        }
        // Any stranger can cause an unknown outcome, by making Keystone fail.
        let has_no_token = event.accesses.iter().any(|it| it.sender == Sender::NoUser);
        if event.effect == Certainty::Certain
            || (event.effect == Certainty::Possible && !has_no_token)
        {
            self.add(
                Kind::NoCaller,
                None,
                event.client().unwrap_or_default(),
                event,
            );
        }
    }

    /// Adds another user's event that comes from one of the intruder's addresses.
    pub fn add_shared_address(&mut self, event: &Rc<Event>) {
        if event.principal().is_some() {
            let client = event.client().unwrap_or_default();
            self.add(Kind::SharedAddress, event.principal(), client, event);
        }
    }

    /// Returns the leads, except those about accounts that the trace has followed anyway.
    pub fn without(self, accounts: &[Account]) -> Vec<Lead> {
        let followed = HashSet::<User>::from_iter(accounts.iter().map(|account| account.user));
        let mut leads = Vec::from_iter(self.0.into_values());
        // An account that was active from such an address before it was compromised may have been
        // the intruder's earlier.
        leads.retain(|lead| {
            lead.kind == Kind::SharedAddress || lead.user.is_none_or(|it| !followed.contains(&it))
        });
        leads.sort_by_key(|lead| (lead.kind, lead.first.millisecond, lead.first.seq, lead.user));
        leads
    }

    fn add(&mut self, kind: Kind, user: Option<User>, text: &str, event: &Rc<Event>) {
        let text = text.to_owned();
        let lead = self
            .0
            .entry(Key { kind, user, text })
            .or_insert_with(|| Lead {
                kind,
                user,
                first: event.clone(),
                count: 0,
            });
        lead.count += 1;
    }
}
