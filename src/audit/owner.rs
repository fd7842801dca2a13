//! Derivation of the users whom a request concerns: the log's `owner`, `trustor` and `trustee`.
//!
//! Most cases here follow from how Keystone behaves. Each names its place in Keystone 30's source,
//! below `keystone/`.

use super::actions::{ActionKind, Entity};
use super::facts::{Facts, Ownership, Progress};
use super::ownership::ownership;
use crate::exchange::Subject;
use crate::policy::Identity;
use crate::telemetry::Concerns;
use crate::telemetry::redact::HIDDEN;

impl Facts {
    /// Returns the log's `owner`.
    pub fn owner(&self) -> Option<&str> {
        // Keystone picks a new user's id, so only the reply has it (`UsersResource.post` in
        // api/users.py). A new trust's first owner is its trustor.
        if let Some(created) = self.created_with_owners() {
            return created.owners.first().map(String::as_str);
        }
        // Keystone deletes an application credential by its id alone, whichever user the path names
        // (`UserAppCredGetDeleteResource.delete` in api/users.py). So a lookup counts first.
        if let Some(write) = self.write_without_route() {
            return self.looked_up_owner().or(write.user_id());
        }
        let caller = self.findings.caller.identity()?;
        let Some(subject) = self.subject() else {
            return self.owner_before_body(caller);
        };
        let named = self.named_owner(subject);
        // An EC2 key that names a trust gives a token of that trust, whoever owns the key
        // (`handle_authenticate` in api/_shared/EC2_S3_Resource.py). So it concerns the trustor.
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
        // Keystone checks its policy and the body before it stores a user or a trust, so a 4xx has
        // made neither (`post` in api/users.py and api/trusts.py). A lost reply may have.
        let is_refused = matches!(self.progress, Progress::Replied(400..500));
        let makes_owned_item = matches!(
            write.action_kind,
            ActionKind::Create(Entity::User | Entity::Trust)
        );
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
    ///
    /// A request can name two users. Keystone stores a credential for the `user_id` in its body
    /// (`post` in api/credentials.py), and older releases let a PATCH change that field too.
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
    ///
    /// An EC2 key's id is the hash of its access key (`_assign_unique_id` in api/credentials.py). So
    /// one user can delete a key, and another can create a key with the same id.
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
    ///
    /// Keystone stores a blob's `trust_id` without checking whose trust it is (`_assign_unique_id`
    /// in api/credentials.py). Such a key concerns two users.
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
    ///
    /// A deletion's reply is empty (`TrustResource.delete` in api/trusts.py), so that trustee comes
    /// from the lookup before it.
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
}
