//! Derivation of the users whom a request concerns: the log's `owner`, `trustor` and `trustee`.

use std::slice::from_ref;

use super::facts::Facts;
use super::inspection::Inspection;
use super::outcome::Progress;
use super::ownership::{Ownership, ownership};
use crate::exchange::Subject;
use crate::policy::{Identity, Item, OwnerSource, Resource};
use crate::request::Method;
use crate::telemetry::Concerns;
use crate::telemetry::redact::HIDDEN;

impl Facts {
    /// Returns whose items the request is for.
    pub fn target_ownership(&self) -> Ownership {
        let caller = self.caller();
        if self.password_user.is_some() {
            return Ownership::Own;
        }
        if let Some(created) = self.created_with_owners() {
            return ownership(caller, [&created.owners[..1]]);
        }
        if let (Some(resource), Some(subject), Some(caller)) =
            (&self.findings.resource, self.subject(), caller)
        {
            return self.ownership_on_route(resource, subject, caller);
        }
        match self.write_without_route() {
            Some(write) if write.kind.needs_owner_lookup() => {
                self.ownership_of(self.looked_up_owner())
            }
            Some(write) if write.is_in_account() => self.ownership_of(write.user_id()),
            _ => Ownership::Unknown,
        }
    }

    fn looked_up_owner(&self) -> Option<&str> {
        self.write_details.as_ref()?.owner.as_deref()
    }

    fn ownership_of(&self, owner: Option<&str>) -> Ownership {
        match owner {
            Some(owner) => ownership(self.caller(), [&[owner.to_owned()][..]]),
            None => Ownership::Unknown,
        }
    }

    fn ownership_on_route(
        &self,
        resource: &Resource,
        subject: &Subject,
        caller: &Identity,
    ) -> Ownership {
        let user_in_body = match &subject.write {
            Some(write) if write.names_another_trust(caller) => return Ownership::Unknown,
            Some(write) => write.user_id.as_slice(),
            // A body that could not be read may name anybody.
            None if resource.needs_body() => return Ownership::Unknown,
            None => &[],
        };
        let adds_a_filter = self
            .findings
            .evaluations()
            .is_some_and(|it| it.of_route.adds_a_filter());
        let users = match resource.route.owners {
            OwnerSource::InFilters if adds_a_filter => from_ref(&caller.user_id),
            OwnerSource::InFilters => resource.target.filtered_users(),
            OwnerSource::Nowhere => user_in_body,
            _ if subject.owners.is_empty() => return Ownership::Unknown,
            _ => return ownership(Some(caller), [&subject.owners[..], user_in_body]),
        };
        if users.is_empty() {
            return Ownership::Unknown;
        }
        ownership(Some(caller), users.iter().map(from_ref))
    }

    /// Returns whose items the reply holds, if it is a success and has been inspected.
    pub fn reply_ownership(&self) -> Option<Ownership> {
        if !matches!(self.progress, Progress::Replied(200..300)) {
            return None;
        }
        match self.inspection {
            Inspection::PartOfItem if self.method == Method::Head => Some(Ownership::Own),
            Inspection::PartOfItem => Some(self.target_ownership()),
            Inspection::ChangedItem => match &self.findings.owners_in_reply {
                Some(owners) => Some(ownership(self.caller(), [&owners[..]])),
                None => Some(Ownership::Unknown),
            },
            _ => Some(self.listed.as_ref()?.ownership.clone()),
        }
    }

    /// Returns the log's `owner`.
    pub fn owner(&self) -> Option<&str> {
        if let Some(created) = self.created_with_owners() {
            return created.owners.first().map(String::as_str);
        }
        if let Some(write) = self.write_without_route() {
            return self.looked_up_owner().or(write.user_id());
        }
        let caller = self.findings.caller.identity()?;
        let Some(subject) = self.subject() else {
            return self.owner_before_body(caller);
        };
        let named = self.named_owner(subject);
        // An EC2 key that names a trust gives access to the trustor's account.
        if named.is_none()
            && let Some(trustor) = &self.trustor
            && *trustor != caller.user_id
        {
            return Some(trustor);
        }
        self.new_owner(subject).or(named)
    }

    /// Returns whom a write may concern.
    pub fn concerns(&self) -> Concerns {
        let Some(write) = self.write_without_route() else {
            return if self.owner().is_some() {
                Concerns::Owner
            } else {
                Concerns::Anyone
            };
        };
        let is_refused = matches!(self.progress, Progress::Replied(400..500));
        let makes_owned_item = matches!(write.action, "create_user" | "create_trust");
        if write.kind.needs_owner_lookup() && self.looked_up_owner().is_none() {
            Concerns::Anyone
        } else if self.owner().is_some() {
            Concerns::Owner
        } else if makes_owned_item && !is_refused {
            Concerns::Anyone
        } else {
            Concerns::Nobody
        }
    }

    /// The body may never arrive, and the log should still name the user in the path.
    fn owner_before_body(&self, caller: &Identity) -> Option<&str> {
        let user_id = self.write_target.as_ref()?.user_id()?;
        let is_undecided =
            self.findings.resource.as_ref()?.needs_body() && self.findings.evaluations().is_none();
        (is_undecided && user_id != caller.user_id).then_some(user_id)
    }

    /// Returns another user if the request names one, and otherwise the caller. A request that may
    /// reach other users' items has no owner, so that it does not look harmless.
    fn named_owner<'a>(&self, subject: &'a Subject) -> Option<&'a str> {
        let caller = self.findings.caller.identity()?;
        let in_body = subject
            .write
            .as_ref()
            .and_then(|write| write.user_id.as_ref());
        let mut named = subject.owners.first().into_iter().chain(in_body);
        if let Some(another) = named.clone().find(|user| **user != caller.user_id) {
            return Some(another);
        }
        let own = named.next()?;
        if self.target_ownership() == Ownership::Unknown {
            return None;
        }
        Some(own)
    }

    /// Returns the user to whom the item has passed between its lookup and the write.
    fn new_owner(&self, subject: &Subject) -> Option<&str> {
        let owners = self.findings.owners_in_reply.as_ref()?;
        if *owners == subject.owners || ownership(self.caller(), [&owners[..]]) == Ownership::Own {
            return None;
        }
        // If the lookup named another user, that one stays the `owner` and this one is in `shown`.
        if !self.is_rejected && matches!(self.target_ownership(), Ownership::Others(_)) {
            return None;
        }
        owners.first().map(String::as_str)
    }

    /// Returns the log's `trustor`, for an EC2 key that has an `owner` and also names a trust.
    pub fn trustor(&self) -> Option<&str> {
        let subject = self.subject()?;
        if !subject.write.as_ref()?.names_another_trust(self.caller()?) {
            return None;
        }
        self.named_owner(subject)?;
        let is_pending = matches!(self.progress, Progress::NotSent) && !self.is_rejected;
        if !is_pending && !self.outcome()?.took_effect() {
            return None;
        }
        // The trustor is looked up after the write. Until then it could be anyone.
        Some(self.trustor.as_deref().unwrap_or(HIDDEN))
    }

    /// Returns the log's `trustee`: the second party of a new trust, or of another user's trust that
    /// is being deleted.
    pub fn trustee(&self) -> Option<&str> {
        if let Some(created) = self.created_with_owners() {
            return created.owners.get(1).map(String::as_str);
        }
        if !self.findings.resource.as_ref()?.route.is_deletion() {
            return None;
        }
        let trustee = self.subject()?.owners.get(1)?;
        match self.target_ownership() {
            Ownership::Others(others) if others.contains(trustee) => Some(trustee),
            _ => None,
        }
    }

    /// Returns a new user or a new trust. A new credential can also name a trust, so its user is
    /// not all whom it may concern.
    fn created_with_owners(&self) -> Option<&Item> {
        let created = self.created_item()?;
        (!created.owners.is_empty() && !created.is_credential()).then_some(created)
    }
}
