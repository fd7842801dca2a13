//! Enforcement, which turns an evaluation into either an error response or permission to proceed.
//!
//! [`Unguarded`], [`Allowed`] and [`Passthrough`] can be constructed only here, and a request cannot
//! be sent or its reply inspected without one. Leaving out enforcement is therefore a compile error.

use std::ops::Deref;

use super::evaluation::Evaluated;
use super::record::{LoggedDecision, Record};
use super::upstream_request::{ReplyUse, UpstreamRequest};
use super::{Abort, InboundRequest};
use crate::policy::{
    ActiveRule, AllowReason, Evaluation, Policy, RouteMatch, RuleName, WriteKind, WriteTarget,
};
use crate::request::Rejection;
use crate::request::target::USER_ID;
use crate::request::token::Token;
use crate::telemetry::redact::HIDDEN;

/// Proof that no rule guards a request.
pub struct Unguarded(());

/// A request whose evaluation has been enforced, and that may proceed. In audit mode the evaluation can
/// still be a denial.
pub struct Allowed(Box<Evaluated>);

/// A request that is forwarded although its route or its caller is not known, because its rule does
/// not enforce.
pub struct Passthrough(ActiveRule);

/// Returns the rule and the route that guard `request`, or the proof that there are none.
pub fn match_route(
    policy: &Policy,
    request: &InboundRequest,
    prefixes: &[String],
) -> Result<RouteMatch, Unguarded> {
    let method = request.head.method.as_str();
    policy
        .match_route(method, &request.target)
        .or_else(|| policy.match_change(method, &request.target, prefixes))
        .ok_or(Unguarded(()))
}

impl Evaluated {
    /// Records the evaluation, and aborts the request if it is denied in enforce mode.
    pub fn enforce(self, record: &mut Record) -> Result<Allowed, Abort> {
        self.describe(record);
        enforce_evaluation(self.decisive, record)?;
        record.effect.target = self.target_ownership.clone();
        Ok(Allowed(Box::new(self)))
    }

    /// Records what the request targets.
    fn describe(&self, record: &mut Record) {
        let owner = self.owner();
        if let Some(owner) = owner {
            record.owner = Some(owner.to_owned());
        }
        record.trustee = self.trustee().cloned();
        record.domain.clone_from(&self.authz.shared_domain);
        let temporary = self.authz.policy.temporary_exemptions().entries();
        if let Some(position) = self.evaluation.temporary_exemption {
            record.comment.clone_from(&temporary[position].comment);
        }
        let Some(write) = &self.write else {
            return;
        };
        if [self.decisive.rule, self.authz.resource.rule.name].contains(&RuleName::Takeover) {
            record.change = Some(write.kind);
        }
        if let Some(item_type) = &write.item_type {
            record.item_type = Some(item_type.clone());
        }
        if owner.is_some() && write.names_another_trust(&self.authz.caller) {
            // The trustor is looked up after the write. Until then it could be anyone.
            record.trustor = Some(HIDDEN.to_owned());
        }
    }
}

impl Allowed {
    /// Returns the request to send to Keystone. `sent_target` is the client's spelling.
    pub fn upstream_request(&self, sent_target: &[u8]) -> UpstreamRequest {
        let authz = &self.authz;
        let reply_use = if self.is_scoped_to_caller(sent_target) {
            ReplyUse::Forwarded
        } else if self.needs_new_id() || authz.active_rule.shows_items() {
            ReplyUse::Inspected
        } else {
            ReplyUse::Forwarded
        };
        if !self.evaluation.adds_a_filter() {
            return authz.upstream_request(reply_use);
        }
        let user_id = &authz.caller.user_id;
        if self.evaluation.result == Ok(AllowReason::MergedList) {
            return UpstreamRequest::MergedList {
                list: authz.canonical(ReplyUse::Inspected),
                user_id: user_id.clone(),
            };
        }
        let narrowed = authz.resource.target.filtered_by(USER_ID, user_id);
        UpstreamRequest::Canonical(authz.canonical(reply_use).at(&narrowed))
    }

    /// Enforces a second evaluation, which is needed if the item has changed owners since its lookup.
    pub fn enforce_again(self, evaluation: Evaluation, record: &mut Record) -> Result<Self, Abort> {
        let was_allowed =
            matches!(self.evaluation.result, Ok(reason) if reason != AllowReason::KeystoneRefused);
        if was_allowed && evaluation.result.is_err() {
            enforce_evaluation(evaluation, record)?;
        }
        Ok(self)
    }
}

#[cfg(test)]
impl Allowed {
    /// Skips enforcement, so that a test can also see what a denied request would have sent.
    pub fn unchecked(evaluated: Evaluated) -> Self {
        Self(Box::new(evaluated))
    }
}

impl Deref for Allowed {
    type Target = Evaluated;

    fn deref(&self) -> &Evaluated {
        &self.0
    }
}

impl Passthrough {
    /// Denies a request before its route's function can be evaluated, unless `active_rule` does not
    /// enforce.
    pub fn unless_enforced(
        active_rule: ActiveRule,
        rejection: Rejection,
        record: &mut Record,
    ) -> Result<Self, Abort> {
        enforce_evaluation(active_rule.evaluation(Err(rejection)), record)?;
        Ok(Self(active_rule))
    }

    /// Returns the request to send to Keystone, which has no token but `token`.
    pub fn upstream_request(
        &self,
        request: &InboundRequest,
        token: Option<Token>,
    ) -> UpstreamRequest {
        let is_creation = |write: WriteTarget| write.kind == WriteKind::Creation;
        let reply_use = if self.0.shows_items() || request.write_target().is_some_and(is_creation) {
            ReplyUse::Inspected
        } else {
            ReplyUse::Forwarded
        };
        UpstreamRequest::WithOneToken { token, reply_use }
    }

    /// Returns the rule that the request matched.
    pub fn active_rule(&self) -> ActiveRule {
        self.0
    }
}

fn enforce_evaluation(evaluation: Evaluation, record: &mut Record) -> Result<(), Abort> {
    record.decision = Some(LoggedDecision {
        rule: evaluation.rule,
        decision: evaluation.decision(),
        reason: evaluation.reason(),
    });
    if let Some(rejection) = evaluation.enforced_rejection() {
        record.set_rejected();
        return Err(Abort::denied(rejection));
    }
    Ok(())
}
