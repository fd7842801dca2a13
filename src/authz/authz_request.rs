//! The inputs for authorizing one guarded request.

use std::sync::Arc;

use jiff::Timestamp;

use super::upstream_request::{Canonical, ReplyUse, UpstreamRequest};
use crate::policy::{
    ActiveRule, Evaluations, Handling, Identity, OwnerSource, Owners, Policy, PolicyInput,
    Resource, ServiceUser, WriteRequest,
};
use crate::request::token::Token;

/// The body for a decision that does not depend on one.
pub const NO_BODY: &[u8] = &[];

/// A guarded request whose target and caller are known.
pub struct AuthzRequest {
    /// The policy at the time when the request arrived. A reload does not affect requests in
    /// flight.
    pub policy: Arc<Policy>,
    pub active_rule: ActiveRule,
    pub resource: Resource,
    pub token: Token,
    pub caller: Identity,
    /// The token's domain, once a lookup has confirmed that the targeted user is in it.
    pub shared_domain: Option<String>,
    pub service_user: ServiceUser,
}

impl AuthzRequest {
    /// Returns the owner that the path names, if the route has one there.
    pub fn owners_in_path(&self) -> Owners {
        match self.resource.route.owners {
            OwnerSource::InPath(up) => self.resource.target.segment(up).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Returns whether a domain's exemption could apply to the caller.
    pub fn depends_on_domain(&self) -> bool {
        let settings = || self.policy.settings(self.active_rule.name);
        self.caller.domain_id.is_some() && settings().exempt_domain_ids.is_some()
    }

    /// Returns whether an exemption for one domain or one owner could apply to the caller.
    pub fn may_have_narrow_exemption(&self) -> bool {
        let temporary = self.policy.temporary_exemptions();
        self.depends_on_domain() || temporary.has_entry_for(&self.caller.user_id)
    }

    /// Evaluates the policy for an item with these `owners`.
    pub fn evaluate_policy(&self, owners: &[String], write: Option<&WriteRequest>) -> Evaluations {
        let input = PolicyInput {
            policy: &self.policy,
            active_rule: self.active_rule,
            resource: &self.resource,
            caller: &self.caller,
            owners,
            write,
            shared_domain: self.shared_domain.as_deref(),
            service_user: &self.service_user,
            now: Timestamp::now(),
        };
        input.evaluate()
    }

    /// Returns the canonical request in enforce mode, and the client's own in audit mode.
    pub fn upstream_request(&self, reply_use: ReplyUse) -> UpstreamRequest {
        if self.active_rule.handling == Handling::Enforce {
            UpstreamRequest::Canonical(self.canonical(reply_use))
        } else {
            UpstreamRequest::WithOneToken {
                token: Some(self.token.clone()),
                reply_use,
            }
        }
    }

    /// Returns the canonical form of the request.
    pub fn canonical(&self, reply_use: ReplyUse) -> Canonical {
        Canonical {
            method: self.resource.method,
            target: self.resource.target.clone(),
            token: self.token.clone(),
            reply_use,
        }
    }
}
