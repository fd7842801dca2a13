//! The inputs for authorizing one guarded request.

use std::sync::Arc;

use super::upstream_request::{Canonical, ReplyUse, UpstreamRequest};
use crate::policy::{
    ActiveRule, Evaluation, Handling, Identity, OwnerSource, Owners, Policy, PolicyInput, Resource,
    WriteRequest,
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
}

impl AuthzRequest {
    /// Returns the owner that the path names, if the route has one there.
    pub fn owners_in_path(&self) -> Owners {
        match self.resource.route.owners {
            OwnerSource::InPath(up) => self.resource.target.segment(up).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Returns the user whose domain matters to the policy, if the token is scoped to a domain and
    /// the request changes exactly one other user.
    pub fn user_in_question<'a>(
        &self,
        owners: &'a [String],
        write: &'a WriteRequest,
    ) -> Option<&'a str> {
        let settings = self.policy.settings(self.active_rule.name);
        if self.caller.domain_id.is_none() || settings.exempt_domain_ids.is_none() {
            return None;
        }
        let mut users = owners.iter().chain(&write.user_id).chain(&write.id);
        let user = users.next()?;
        // A key that names a trust gives access to the trustor, who can be in any domain.
        let is_only_user =
            users.all(|other| other == user) && !write.names_another_trust(&self.caller);
        (is_only_user && *user != self.caller.user_id).then_some(user)
    }

    /// Evaluates the policy for an item with these `owners`.
    pub fn evaluate_policy(&self, owners: &[String], write: Option<&WriteRequest>) -> Evaluation {
        let input = PolicyInput {
            policy: &self.policy,
            active_rule: self.active_rule,
            resource: &self.resource,
            caller: &self.caller,
            owners,
            write,
            shared_domain: self.shared_domain.as_deref(),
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
