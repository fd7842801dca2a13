//! Ownership of items relative to the caller. It determines whether a reply is inspected, and the
//! log's `shown` and `outcome`.

use std::collections::BTreeSet;
use std::slice::from_ref;

use super::facts::{Facts, Inspection, Ownership, Progress};
use crate::exchange::Subject;
use crate::policy::{AllowReason, Identity, OwnerSource, Resource};
use crate::request::Method;

/// Classifies `items`, each of which is the list of one item's owners. Without a `caller`, every
/// owner counts as another user.
pub fn ownership<'a>(
    caller: Option<&Identity>,
    items: impl IntoIterator<Item = &'a [String]>,
) -> Ownership {
    let token_user = caller.map(|caller| caller.user_id.as_str());
    // With impersonation the principal is the trustee, and the trustor's items are another user's.
    let principal = caller.and_then(Identity::actor).or(token_user);

    let mut others = BTreeSet::new();
    for owners in items {
        let belongs_to_token_user = owners
            .iter()
            .any(|owner| Some(owner.as_str()) == token_user);
        if !belongs_to_token_user {
            others.extend(owners.iter().cloned());
        } else if principal != token_user {
            let is_another = |owner: &&String| Some(owner.as_str()) != principal;
            others.extend(owners.iter().filter(is_another).cloned());
        }
    }
    if others.is_empty() {
        Ownership::Own
    } else {
        Ownership::Others(others)
    }
}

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
        let is_callers_list = self.findings.evaluations().is_some_and(|it| {
            it.of_route.adds_a_filter() || it.of_route.result == Ok(AllowReason::OwnFilter)
        });
        let users = match resource.route.owners {
            OwnerSource::InFilters if is_callers_list => from_ref(&caller.user_id),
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
}
