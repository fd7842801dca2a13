//! Evaluation of a rule: its exemptions, and the functions that decide each route.

use super::body::{ChangeKind, WriteRequest};
use super::decision::{AllowReason, Evaluation, Exemption};
use super::{ActiveRule, Identity, Policy, Resource, Unfiltered};
use crate::request::Rejection;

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
}

impl PolicyInput<'_> {
    /// Evaluates the rule's exemptions and then the route's function.
    pub fn evaluate(&self) -> Evaluation {
        if self.active_rule.name.is_record_only() {
            return self.active_rule.evaluation(Ok(AllowReason::Recorded));
        }
        let settings = self.policy.settings(self.active_rule.name);
        let route = self.resource.route;
        let result = match settings.exemption(self.caller) {
            // A deletion needs no exemption, and is logged in the same way for every caller.
            Some(exemption) if !route.is_deletion() => Ok(AllowReason::Exempt(exemption)),
            _ => (route.evaluate)(self).or_else(|denial| exempt_domain(self, denial)),
        };
        if result.is_ok()
            && let Some(denial) = self.deny_another_trust()
        {
            return denial;
        }
        Evaluation {
            rule: self.active_rule.name,
            handling: self.active_rule.handling,
            result,
        }
    }

    /// Applies the route's second rule, because a trust in a blob gives access to an account.
    fn deny_another_trust(&self) -> Option<Evaluation> {
        let rule = self.resource.route.trusts_guarded_by?;
        let settings = self.policy.settings(rule);
        let handling = settings.mode.handling()?;
        if !self.names_another_trust() || settings.exemption(self.caller).is_some() {
            return None;
        }
        Some(Evaluation {
            rule,
            // A route in audit mode never denies a request.
            handling: handling.min(self.active_rule.handling),
            result: Err(rule.rule()?.not_owner),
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
    if is_filtered_by_caller(input)? {
        return Ok(AllowReason::OwnFilter);
    }
    match input.policy.unfiltered {
        Unfiltered::Deny => Err(Rejection::Unfiltered),
        Unfiltered::Own => Ok(AllowReason::MergedList),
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

/// Allows every caller. Only the reason depends on who owns the item.
pub(super) fn anybody(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    owner(input).or(Ok(AllowReason::Deletion))
}

/// Lifts a `denial` if the caller changes a user of their own domain, and that domain is exempt.
fn exempt_domain(input: &PolicyInput, denial: Rejection) -> Result<AllowReason, Rejection> {
    let settings = input.policy.settings(input.active_rule.name);
    let mut exempt = settings.exempt_domain_ids.into_iter().flatten();
    if exempt.any(|id| Some(id.as_str()) == input.shared_domain) {
        return Ok(AllowReason::Exempt(Exemption::Domain));
    }
    Err(denial)
}

/// Denies every caller. A mapping, a protocol or a domain's config can let anyone log in as any
/// user.
pub(super) fn nobody(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    Err(input.not_owner())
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
