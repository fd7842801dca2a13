//! The inputs for authorizing one guarded request.

use std::sync::Arc;

use super::upstream_request::{Canonical, ReplyUse, UpstreamRequest};
use crate::policy::{
    AllowReason, Identity, Mode, OwnerSource, Owners, Policy, PolicyInput, Resource, Rule, Verdict,
    WriteRequest,
};
use crate::request::Rejection;
use crate::request::token::Token;

/// The body for a decision that does not depend on one.
pub const NO_BODY: &[u8] = &[];

/// The rule that guards a request, and its mode.
#[derive(Clone, Copy)]
pub struct ActiveRule {
    pub rule: &'static Rule,
    pub mode: Mode,
}

/// A guarded request whose target and caller are known.
pub struct AuthzRequest {
    /// The policy at the time when the request arrived. A reload does not affect requests in
    /// flight.
    pub policy: Arc<Policy>,
    pub active_rule: ActiveRule,
    pub resource: Resource,
    pub token: Token,
    pub caller: Identity,
}

impl ActiveRule {
    /// Returns this rule's verdict with `result`.
    pub fn verdict(self, result: Result<AllowReason, Rejection>) -> Verdict {
        Verdict {
            rule: self.rule.name,
            mode: self.mode,
            result,
        }
    }

    /// Returns how the reply is used if the request may touch another user's items.
    pub fn reply_use(self) -> ReplyUse {
        if self.rule.shows_items {
            ReplyUse::Inspected
        } else {
            ReplyUse::Forwarded
        }
    }
}

impl AuthzRequest {
    /// Returns the owner that the path names, if the route has one there.
    pub fn owners_in_path(&self) -> Owners {
        match self.resource.route.owners {
            OwnerSource::InPath(up) => self.resource.target.segment(up).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Evaluates the policy for an item with these `owners`.
    pub fn evaluate_policy(&self, owners: &[String], write: Option<&WriteRequest>) -> Verdict {
        let input = PolicyInput {
            policy: &self.policy,
            rule: self.active_rule.rule,
            resource: &self.resource,
            caller: &self.caller,
            owners,
            write,
        };
        input.evaluate()
    }

    /// Returns the canonical request in enforce mode, and the client's own in audit mode.
    pub fn upstream_request(&self, reply_use: ReplyUse) -> UpstreamRequest {
        if self.active_rule.mode == Mode::Enforce {
            UpstreamRequest::Canonical(self.canonical(reply_use))
        } else {
            UpstreamRequest::AsSent(reply_use)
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
