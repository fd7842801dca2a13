//! A request that has its verdict, and what follows from that: whom it aims at, what is sent for it,
//! and whether its reply is read.

use super::Stop;
use super::case::{self, Case};
use super::outbound::{Form, ReplyUse};
use super::whose::{Whose, whose};
use crate::policy::{
    AllowReason, ChangeSource, Mode, Outcome, OwnerSource, Owners, RuleName, Verdict, WriteRequest,
};
use crate::request::target::USER_ID;
use crate::telemetry::Record;

pub struct Decided {
    pub case: Case,
    /// The item's owners. It is empty if the route has none, or they are not known.
    pub owners: Owners,
    /// `None` for a read, and for a write whose body was not read.
    pub write: Option<WriteRequest>,
    pub verdict: Verdict,
    /// Whose items the request names.
    pub aim: Whose,
}

impl Decided {
    pub fn new(case: Case, owners: Owners, write: Option<WriteRequest>, verdict: Verdict) -> Self {
        let items = named_items(&case, &owners, write.as_ref(), verdict);
        let aim = whose(Some(&case.caller), items.as_deref());
        Self {
            case,
            owners,
            write,
            verdict,
            aim,
        }
    }

    /// Notes all that is known, and stops the request if it is refused.
    pub fn apply(self, record: &mut Record) -> Result<Self, Stop> {
        if let Some(owner) = self.owner() {
            record.note_owner(owner);
        }
        if let Some(write) = &self.write
            && self.verdict.rule == RuleName::Takeover
        {
            record.note_change(write.kind);
        }
        case::apply(self.verdict, record)?;
        if self.aim == Whose::Own {
            record.note_outcome(Outcome::Own);
        }
        Ok(self)
    }

    /// Whether a read can give nothing but the asker's own, so that its reply need not be read.
    /// `sent_target` is the client's spelling.
    pub fn is_held_to_own(&self, sent_target: &[u8]) -> bool {
        let is_held_to_its_aim = match self.verdict.result {
            Ok(AllowReason::Owner) => true,
            // Audit mode sends the client's spelling, in which Keystone may not find the filter.
            Ok(AllowReason::OwnFilter) => {
                self.verdict.mode == Mode::Enforce
                    || self.case.resource.target.as_str().as_bytes() == sent_target
            }
            _ => adds_a_filter(self.verdict),
        };
        self.write.is_none() && is_held_to_its_aim && self.aim == Whose::Own
    }

    /// What is sent to Keystone.
    pub fn form(&self, sent_target: &[u8]) -> Form {
        let case = &self.case;
        let reply_use = if self.is_held_to_own(sent_target) {
            ReplyUse::Forwarded
        } else {
            case.guard.reply_use()
        };
        if !adds_a_filter(self.verdict) {
            return case.form(reply_use);
        }
        let user_id = &case.caller.user_id;
        if self.verdict.result == Ok(AllowReason::MergedList) {
            return Form::MergedList {
                list: case.canonical(ReplyUse::Inspected),
                user_id: user_id.clone(),
            };
        }
        let narrowed = case.resource.target.filtered_by(USER_ID, user_id);
        Form::Canonical(case.canonical(reply_use).at(&narrowed))
    }

    /// The log's `owner`: another user if the request names one, and else the caller. A request that
    /// may reach beyond the caller's own has none, and so does not look harmless.
    pub fn owner(&self) -> Option<&str> {
        let in_body = self.write.as_ref().and_then(|write| write.user_id.as_ref());
        let mut named = self.owners.first().into_iter().chain(in_body);
        if let Some(another) = named
            .clone()
            .find(|user| **user != self.case.caller.user_id)
        {
            return Some(another);
        }
        let caller = named.next()?;
        if self.aim == Whose::Unknown {
            return None;
        }
        Some(caller)
    }
}

/// The owners of each item that the request names, or `None` if it may reach anybody's.
fn named_items(
    case: &Case,
    owners: &Owners,
    write: Option<&WriteRequest>,
    verdict: Verdict,
) -> Option<Vec<Owners>> {
    let Case {
        resource, caller, ..
    } = case;
    let mut items = Vec::new();
    match resource.route.owners {
        OwnerSource::Nowhere => {}
        OwnerSource::InFilters if adds_a_filter(verdict) => {
            items.push(vec![caller.user_id.clone()])
        }
        OwnerSource::InFilters => {
            for user in resource.target.filtered_users() {
                items.push(vec![user.clone()]);
            }
        }
        _ if owners.is_empty() => return None,
        _ => items.push(owners.clone()),
    }
    match write {
        Some(write) if write.names_another_trust(caller) => return None,
        Some(write) => items.extend(write.user_id.clone().map(|user| vec![user])),
        // A body that could not be read may name anybody.
        None if matches!(resource.route.change, ChangeSource::InBody(_)) => return None,
        None => {}
    }
    if items.is_empty() {
        return None;
    }
    Some(items)
}

/// Whether the gateway adds the caller's id to a list that has no filter.
fn adds_a_filter(verdict: Verdict) -> bool {
    verdict.mode == Mode::Enforce
        && matches!(
            verdict.result,
            Ok(AllowReason::MergedList | AllowReason::Narrowed)
        )
}
