//! Evaluation of a rule: its exemptions, and the functions that decide each route.

use std::slice;

use jiff::Timestamp;

use super::body::{BlobTrust, ChangeKind, WriteRequest};
use super::decision::{AllowReason, Evaluation, Evaluations, Exemption};
use super::temporary::ANY_OWNER;
use super::{ActiveRule, Identity, Policy, Resource, RuleName, ServiceUser, Unfiltered};
use crate::request::Rejection;
use crate::request::target::TRUSTOR;

/// The query parameters that ask for a page. Keystone ignores them in a list of trusts.
const PAGING: [&str; 2] = ["limit", "marker"];

/// Everything that a decision may depend on.
pub struct PolicyInput<'a> {
    pub policy: &'a Policy,
    pub active_rule: ActiveRule,
    pub resource: &'a Resource,
    pub caller: &'a Identity,
    /// The item's owners, from the path, a lookup or the reply. It is empty if they are not known.
    pub owners: &'a [String],
    pub write: Option<&'a WriteRequest>,
    /// The domain that the token is scoped to, if a lookup has confirmed that the one user whom the
    /// request changes is in that domain too.
    pub shared_domain: Option<&'a str>,
    pub service_user: &'a ServiceUser,
    pub now: Timestamp,
}

impl PolicyInput<'_> {
    /// Evaluates the route's rule, and its second rule if it has one.
    pub fn evaluate(&self) -> Evaluations {
        let rule = self.active_rule.name;
        Evaluations {
            of_route: self.full_exemption(rule).unwrap_or_else(|| self.decide()),
            of_trust: self.deny_another_trust(),
        }
    }

    /// Allows a caller to whom `rule` does not apply at all.
    fn full_exemption(&self, rule: RuleName) -> Option<Evaluation> {
        match self.policy.settings(rule).exemption(self.caller) {
            Some(exemption) => Some(self.exempt(exemption)),
            None => self.temporary_exemption(ANY_OWNER, rule),
        }
    }

    /// Runs the route's function. Only its denial can be lifted by a narrow exemption.
    fn decide(&self) -> Evaluation {
        let result = (self.resource.route.evaluate)(self);
        if result.is_err()
            && let Some(exempt) = self.domain_exemption().or_else(|| self.owner_exemption())
        {
            return exempt;
        }
        self.active_rule.evaluation(result)
    }

    /// Allows a caller who changes a user of their own domain, if that domain is exempt.
    fn domain_exemption(&self) -> Option<Evaluation> {
        let domain = self.shared_domain?;
        let exempt = self
            .policy
            .settings(self.active_rule.name)
            .exempt_domain_ids?;
        let is_exempt = exempt.iter().any(|id| id == domain);
        is_exempt.then(|| self.exempt(Exemption::Domain))
    }

    /// Allows what an owner would be allowed, if the caller has a temporary exemption for that owner.
    fn owner_exemption(&self) -> Option<Evaluation> {
        let candidates = match self.write {
            // A key that names a trust gives access to the trustor.
            Some(write) if write.trust != BlobTrust::None => return None,
            Some(write) => slice::from_ref(write.only_user(self.owners)?),
            None if self.owners.is_empty() => self.resource.target.filtered_users(),
            None => self.owners,
        };
        candidates.iter().find_map(|owner_id| {
            let exempt = self.temporary_exemption(owner_id, self.active_rule.name)?;
            let is_protected = self.policy.protects(owner_id, self.service_user, self.now);
            (!is_protected && self.would_allow(owner_id)).then_some(exempt)
        })
    }

    /// Returns whether the request would be allowed as an owner's own, if `user_id` had sent it.
    fn would_allow(&self, user_id: &str) -> bool {
        let caller = &Identity {
            user_id: user_id.to_owned(),
            ..Identity::default()
        };
        let result = (self.resource.route.evaluate)(&PolicyInput { caller, ..*self });
        matches!(result, Ok(AllowReason::Owner | AllowReason::OwnFilter))
    }

    fn temporary_exemption(&self, owner_id: &str, rule: RuleName) -> Option<Evaluation> {
        let entries = self.policy.temporary_exemptions();
        let position = entries.find(self.caller, owner_id, rule, self.now)?;
        Some(Evaluation {
            temporary_exemption: Some(position),
            ..self.exempt(Exemption::Temporary)
        })
    }

    fn exempt(&self, exemption: Exemption) -> Evaluation {
        let reason = AllowReason::Exempt(exemption);
        self.active_rule.evaluation(Ok(reason))
    }

    /// Applies the route's second rule, because a trust in a blob gives access to an account.
    fn deny_another_trust(&self) -> Option<Evaluation> {
        let rule = self.resource.route.trusts_guarded_by?;
        let handling = self.policy.mode(rule).handling()?;
        if !self.names_another_trust() || self.full_exemption(rule).is_some() {
            return None;
        }
        Some(Evaluation {
            rule,
            // A route in audit mode never denies a request.
            handling: handling.min(self.active_rule.handling),
            result: Err(rule.rule()?.not_owner),
            temporary_exemption: None,
        })
    }

    fn not_owner(&self) -> Rejection {
        self.resource.rule.not_owner
    }

    fn is_owner(&self) -> bool {
        self.owners.contains(&self.caller.user_id)
    }

    fn names_another_user(&self) -> bool {
        self.write
            .is_some_and(|write| write.names_another_user(self.caller))
    }

    fn names_another_trust(&self) -> bool {
        self.write
            .is_some_and(|write| write.names_another_trust(self.caller))
    }
}

pub(super) fn own_trusts(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    // Whoever the trustee is, such a list holds only trusts that the caller has given.
    if input.policy.any_trustee && is_only_trustor(input) {
        return Ok(AllowReason::OwnFilter);
    }
    if is_filtered_by_caller(input)? {
        return Ok(AllowReason::OwnFilter);
    }
    match input.policy.unfiltered {
        // A client that searches by another parameter would take the merged list for the matches.
        Unfiltered::Own if input.resource.target.has_only_filters_and(&PAGING) => {
            Ok(AllowReason::MergedList)
        }
        Unfiltered::Own | Unfiltered::Deny => Err(Rejection::Unfiltered),
        Unfiltered::Forward => Ok(AllowReason::Unfiltered),
    }
}

pub(super) fn own_credentials(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if is_filtered_by_caller(input)? {
        Ok(AllowReason::OwnFilter)
    } else {
        Ok(AllowReason::Narrowed)
    }
}

pub(super) fn owner(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if input.is_owner() {
        Ok(AllowReason::Owner)
    } else {
        Err(input.not_owner())
    }
}

pub(super) fn owner_or_key_reader(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    let readers = &input.policy.credentials.ec2_key_readers;
    if !input.is_owner() && readers.contains(&input.caller.user_id) {
        return Ok(AllowReason::Exempt(Exemption::KeyReader));
    }
    owner(input)
}

/// Allows the owner, unless the body assigns the item to another user.
pub(super) fn stays_with_owner(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if input.names_another_user() {
        return Err(input.not_owner());
    }
    owner(input)
}

pub(super) fn creates_own_credential(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    let user_id = input.write.and_then(|write| write.user_id.as_ref());
    if user_id != Some(&input.caller.user_id) || input.names_another_trust() {
        return Err(input.not_owner());
    }
    Ok(AllowReason::Owner)
}

pub(super) fn owner_or_harmless(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    let is_harmless = |write: &WriteRequest| {
        let keeps_id = write.id.iter().all(|id| input.owners.contains(id));
        write.kind == ChangeKind::Profile && keeps_id
    };
    if !input.is_owner() && input.write.is_some_and(is_harmless) {
        return Ok(AllowReason::Harmless);
    }
    owner(input)
}

/// Denies every caller. A mapping, a protocol or a domain's config can let anyone log in as any
/// user.
pub(super) fn nobody(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    Err(input.not_owner())
}

/// Returns whether the request has a filter for the trustor, and each of those names the caller.
fn is_only_trustor(input: &PolicyInput) -> bool {
    let mut trustors = input.resource.target.users_in(TRUSTOR).peekable();
    trustors.peek().is_some() && trustors.all(|user_id| user_id == input.caller.user_id)
}

/// Returns whether the request has a user filter, and denies it if any filter names another user.
fn is_filtered_by_caller(input: &PolicyInput) -> Result<bool, Rejection> {
    let mut is_filtered = false;
    for user_id in input.resource.target.filtered_users() {
        if *user_id != input.caller.user_id {
            return Err(input.not_owner());
        }
        is_filtered = true;
    }
    Ok(is_filtered)
}
