//! Enforcement, which turns a verdict into either an error response or permission to proceed.
//!
//! [`Allowed`] and [`AuditPassthrough`] can be constructed only here, and a guarded request cannot
//! be sent or answered without one. Leaving out enforcement is therefore a compile error.

use std::ops::Deref;

use super::Abort;
use super::authz_request::ActiveRule;
use super::evaluation::Evaluated;
use super::record::{LoggedDecision, Record};
use super::upstream_request::{ReplyUse, UpstreamRequest};
use crate::policy::{AllowReason, RuleName, Verdict};
use crate::request::Rejection;
use crate::request::target::USER_ID;
use crate::telemetry::redact::HIDDEN;

/// A request whose verdict has been enforced, and that may proceed. In audit mode the verdict can
/// still be a denial.
pub struct Allowed(Evaluated);

/// A request that is forwarded although its target or its token is not valid, because its rule is in
/// audit mode or it is a deletion.
pub struct AuditPassthrough(ActiveRule);

impl Evaluated {
    /// Records the verdict, and aborts the request if it is denied in enforce mode.
    pub fn enforce(self, record: &mut Record) -> Result<Allowed, Abort> {
        self.describe(record);
        enforce_verdict(self.verdict, record)?;
        record.effect.target = self.target_ownership.clone();
        Ok(Allowed(self))
    }

    /// Records what the request targets.
    fn describe(&self, record: &mut Record) {
        let owner = self.owner();
        if let Some(owner) = owner {
            record.owner = Some(owner.to_owned());
        }
        record.trustee = self.trustee().cloned();
        record.domain.clone_from(&self.authz.shared_domain);
        let Some(write) = &self.write else {
            return;
        };
        if self.verdict.rule == RuleName::Takeover {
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
        } else {
            authz.active_rule.reply_use()
        };
        if !self.verdict.adds_a_filter() {
            return authz.upstream_request(reply_use);
        }
        let user_id = &authz.caller.user_id;
        if self.verdict.result == Ok(AllowReason::MergedList) {
            return UpstreamRequest::MergedList {
                list: authz.canonical(ReplyUse::Inspected),
                user_id: user_id.clone(),
            };
        }
        let narrowed = authz.resource.target.filtered_by(USER_ID, user_id);
        UpstreamRequest::Canonical(authz.canonical(reply_use).at(&narrowed))
    }

    /// Enforces a second verdict, which is needed if the item has changed owners since its lookup.
    pub fn enforce_again(self, verdict: Verdict, record: &mut Record) -> Result<Self, Abort> {
        let was_allowed =
            matches!(self.verdict.result, Ok(reason) if reason != AllowReason::KeystoneRefused);
        if was_allowed && verdict.result.is_err() {
            enforce_verdict(verdict, record)?;
        }
        Ok(self)
    }
}

#[cfg(test)]
impl Allowed {
    /// Skips enforcement, so that a test can also see what a denied request would have sent.
    pub fn unchecked(evaluated: Evaluated) -> Self {
        Self(evaluated)
    }
}

impl Deref for Allowed {
    type Target = Evaluated;

    fn deref(&self) -> &Evaluated {
        &self.0
    }
}

impl ActiveRule {
    /// Denies a request before its route's function can be evaluated. Only audit mode proceeds.
    pub fn deny(
        self,
        rejection: Rejection,
        record: &mut Record,
    ) -> Result<AuditPassthrough, Abort> {
        enforce_verdict(self.verdict(Err(rejection)), record)?;
        Ok(AuditPassthrough(self))
    }
}

impl AuditPassthrough {
    /// Returns the rule that the request matched.
    pub fn active_rule(&self) -> ActiveRule {
        self.0
    }
}

fn enforce_verdict(verdict: Verdict, record: &mut Record) -> Result<(), Abort> {
    record.decision = Some(LoggedDecision {
        rule: verdict.rule,
        decision: verdict.decision(),
        reason: verdict.reason(),
    });
    if let Some(rejection) = verdict.enforced_rejection() {
        record.set_rejected();
        return Err(Abort::denied(rejection));
    }
    Ok(())
}
