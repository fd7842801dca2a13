//! The leads: what the trace has not followed, and a person should look at.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::intruder::Account;
use super::item::account_in;
use super::undo::{Remedy, Step};
use crate::audit::{ActionKind, Entity, sensitivity_of};
use crate::report::answer::affected_users::Sender;
use crate::report::answer::record::{Certainty, Record};
use crate::report::answer::users::{User, Users};
use crate::telemetry::Sensitive;

/// Why an event is a lead.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    AccountEnabled,
    AccountGivenRole,
    GroupGivenRole,
    /// A grant, a membership or an implied role of the intruder's has been removed.
    AssignmentGone,
    /// The intruder has a token of an account that is not compromised.
    TokenHeld,
    /// One of the intruder's tokens was used from a `--not-client` address.
    ServiceActed,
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
    pub first: Rc<Record>,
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
    /// Adds the leads in one of the intruder's events. `is_exact` is false if the event does not say
    /// exactly what it has left behind, and `is_excluded` is true if `--not-client` names its address.
    pub fn add_intruders_event(
        &mut self,
        record: &Rc<Record>,
        is_exact: bool,
        is_excluded: bool,
        users: &Users,
    ) {
        if is_excluded {
            self.add(Kind::ServiceActed, None, client_of(record), record);
        }
        // A service that uses one of his trusts logs in with a password of its own.
        let is_service = is_excluded && record.principal() != record.caller();
        if record.principal().is_some() && !is_service {
            self.add(Kind::TokenHeld, record.principal(), "", record);
        }
        if record.extras.effect == Certainty::None {
            return;
        }
        let path = &record.columns.path;
        let is_cut = record.accesses.iter().any(|it| !it.not_named.is_zero());
        if is_cut && !record.is_write() {
            self.add(Kind::ListCut, None, path, record);
        } else if !is_exact {
            self.add(Kind::NotFollowed, None, path, record);
        }
        if let Some(action) = record.action_kind() {
            self.add_write(action, record, account_in(record, users));
        }
    }

    fn add_write(&mut self, action: ActionKind, record: &Rc<Record>, account: Option<User>) {
        let path = &record.columns.path;
        let is_enabling = record.extras.enabled == Some(true);
        match (action, sensitivity_of(action)) {
            (ActionKind::Update(Entity::User), _) if account.is_some() && is_enabling => {
                self.add(Kind::AccountEnabled, account, "", record);
            }
            (ActionKind::Assign(_), _) => {
                if account.is_some() {
                    self.add(Kind::AccountGivenRole, account, "", record);
                } else if let Some(group) = record.target("group") {
                    self.add(Kind::GroupGivenRole, None, group, record);
                }
            }
            (ActionKind::AuthorizeOAuth1, _) => self.add(Kind::Oauth1Grant, None, path, record),
            (_, Some(Sensitive::CatalogChanged)) => {
                self.add(Kind::CatalogChanged, None, path, record)
            }
            (_, Some(Sensitive::FederationChanged)) => {
                self.add(Kind::FederationChanged, None, path, record);
            }
            _ => {}
        }
    }

    /// Adds a step that is not needed any more, if someone may have had a role through its item.
    pub fn add_if_assignment(&mut self, gone: &Step) {
        if gone.remedy == Remedy::RemoveAssignment
            && let Some(record) = &gone.record
        {
            self.add(Kind::AssignmentGone, None, &record.columns.path, record);
        }
    }

    /// Adds a write that has taken effect and names no caller, because it could be the intruder's.
    pub fn add_if_anonymous(&mut self, record: &Rc<Record>) {
        if record.caller().is_some() || !record.is_write() {
            return;
        }
        // An unauthenticated client can cause an unknown outcome, by making Keystone fail.
        let has_no_token = record.accesses.iter().any(|it| it.sender == Sender::NoUser);
        if record.extras.effect == Certainty::Certain
            || (record.extras.effect == Certainty::Possible && !has_no_token)
        {
            self.add(Kind::NoCaller, None, client_of(record), record);
        }
    }

    /// Adds another user's event that comes from one of the intruder's addresses.
    pub fn add_shared_address(&mut self, record: &Rc<Record>) {
        if record.principal().is_some() {
            let client = client_of(record);
            self.add(Kind::SharedAddress, record.principal(), client, record);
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

    fn add(&mut self, kind: Kind, user: Option<User>, text: &str, record: &Rc<Record>) {
        let text = text.to_owned();
        let lead = self
            .0
            .entry(Key { kind, user, text })
            .or_insert_with(|| Lead {
                kind,
                user,
                first: record.clone(),
                count: 0,
            });
        lead.count += 1;
    }
}

fn client_of(record: &Record) -> &str {
    record.client.as_deref().unwrap_or_default()
}
