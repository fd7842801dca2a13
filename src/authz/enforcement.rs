//! Enforcement, which turns a rule's result into either an error response or permission to proceed.
//!
//! [`Admission`] can be constructed only here, and no request is sent without one. No function here
//! takes a positive result from its caller. Each evaluates the policy itself, or has its own proof
//! that there is nothing to evaluate.

use std::sync::Arc;

use tracing::debug;

use super::checked_list::CheckedList;
use super::guarded_request::GuardedRequest;
use super::list_filter::ListFilter;
use crate::exchange::{
    Abort, Canonical, Exchange, Findings, ListFindings, LookupError, Subject, UpstreamRequest,
};
use crate::policy::{
    ANY_OWNER, ActiveRule, AllowReason, Decision, Evaluation, Evaluations, Handling, Policy,
    RouteMatch, RuleName,
};
use crate::request::Rejection;
use crate::request::target::{TRUSTEE, TRUSTOR, Target, USER_ID};
use crate::upstream::Reply;

/// Permission to proceed. In audit mode a request that the rule denies gets one too.
pub struct Admission {
    upstream_request: UpstreamRequest,
    reply_check: ReplyCheck,
}

/// What must be checked before the client gets the reply.
pub enum ReplyCheck {
    None,
    /// The request has not been decided, because only the reply names the item's owners.
    Owner(Box<GuardedRequest>),
    /// The reply to a write shows its item, which can have changed owners since its lookup.
    SameOwner(Box<GuardedRequest>, Arc<Subject>),
    /// The reply is a list of trusts, which Keystone may not have filtered.
    List(Box<CheckedList>),
}

impl Admission {
    fn without_reply_check(upstream_request: UpstreamRequest) -> Self {
        Self {
            upstream_request,
            reply_check: ReplyCheck::None,
        }
    }

    pub fn upstream_request(&self) -> &UpstreamRequest {
        &self.upstream_request
    }

    pub fn reply_check(&self) -> &ReplyCheck {
        &self.reply_check
    }

    pub fn into_reply_check(self) -> ReplyCheck {
        self.reply_check
    }

    /// Removes all of the request's tokens but the first. The other forms have only one already.
    pub fn keep_one_token(&mut self) {
        if let UpstreamRequest::AsSent = self.upstream_request {
            self.upstream_request = UpstreamRequest::WithOneToken;
        }
    }
}

/// The result of matching a request with the rules that are on.
pub enum Routing {
    Guarded(RouteMatch),
    /// No rule guards the request, so it is sent as it is.
    Unguarded(Admission),
}

/// Finds the rule and the route that guard the request.
pub fn route(exchange: &Exchange) -> Routing {
    let request = exchange.request;
    match exchange.policy.match_route(request.method, &request.target) {
        Some(matched) => {
            debug!(rule = %matched.active_rule.name, "a rule guards the route");
            Routing::Guarded(matched)
        }
        None => {
            debug!("no rule guards the route");
            Routing::Unguarded(Admission::without_reply_check(UpstreamRequest::AsSent))
        }
    }
}

/// Denies a request that lacks an input which the policy needs. In audit mode it admits the request.
/// `prefix` is the path before `/v3`, for the URL in a 401.
pub fn deny_if_enforced(
    rule: ActiveRule,
    rejection: Rejection,
    prefix: &str,
    findings: &mut Findings,
) -> Result<Admission, Abort> {
    apply(rule.evaluation(Err(rejection)).into(), prefix, findings)?;
    Ok(Admission::without_reply_check(
        UpstreamRequest::WithOneToken,
    ))
}

/// Ends a request whose item could not be looked up, unless `rule` is in audit mode.
pub fn lookup_failed(
    rule: ActiveRule,
    error: LookupError,
    findings: &mut Findings,
) -> Result<Admission, Abort> {
    findings.subject = Some(Arc::default());
    match error {
        LookupError::Failed(error) => {
            findings.note_problem(error);
            deny_if_enforced(rule, Rejection::OwnerUnknown, "", findings)
        }
        LookupError::Refused(reply) => {
            apply(
                rule.evaluation(Ok(AllowReason::KeystoneRefused)).into(),
                "",
                findings,
            )?;
            match rule.handling {
                Handling::Enforce => Err(Abort::LookupRefused(reply)),
                Handling::DryRun => Ok(Admission::without_reply_check(
                    UpstreamRequest::WithOneToken,
                )),
            }
        }
    }
}

impl GuardedRequest {
    /// Evaluates the policy, and aborts the request if it is denied in enforce mode.
    pub fn enforce(
        self: Box<Self>,
        policy: &Policy,
        subject: Subject,
        findings: &mut Findings,
    ) -> Result<Admission, Abort> {
        let evaluations = self.evaluate(policy, &subject, &subject.owners);
        if let Some(guard) = &mut findings.guard {
            guard.shared_domain = self.shared_domain(policy, &subject).map(Into::into);
            if let Some(position) = evaluations.of_route.temporary_exemption {
                let entry = &policy.temporary_exemptions().entries()[position];
                guard.comment.clone_from(&entry.comment);
            }
        }
        let subject = Arc::new(subject);
        findings.subject = Some(subject.clone());
        apply(evaluations, "", findings)?;

        let upstream_request = self.upstream_request(Some(evaluations.of_route));
        let shows_changed_item = subject.write.is_some() && self.rule.shows_items();
        let reply_check = if shows_changed_item && evaluations.of_route.result.is_ok() {
            ReplyCheck::SameOwner(self, subject)
        } else if let Some(list) = self.list_check(policy, evaluations.of_route) {
            findings.list = Some(ListFindings::default());
            ReplyCheck::List(list)
        } else {
            ReplyCheck::None
        };
        Ok(Admission {
            upstream_request,
            reply_check,
        })
    }

    /// Evaluates the policy for an item that has changed owners since its lookup.
    pub fn enforce_for_new_owners(
        &self,
        policy: &Policy,
        subject: &Subject,
        owners: &[String],
        findings: &mut Findings,
    ) -> Result<(), Abort> {
        let evaluations = self.evaluate(policy, subject, owners);
        if evaluations.of_route.result.is_err() {
            apply(evaluations, "", findings)?;
        }
        Ok(())
    }

    /// Lets the request go to Keystone undecided, on condition that its reply is checked.
    pub fn defer_to_reply(self: Box<Self>) -> Admission {
        Admission {
            upstream_request: self.upstream_request(None),
            reply_check: ReplyCheck::Owner(self),
        }
    }

    /// Allows the reply to an undecided request if it is an error, which shows no item.
    pub fn allow_if_error(&self, reply: &Reply, findings: &mut Findings) -> Option<Admission> {
        if reply.head.status.as_u16() < 400 {
            return None;
        }
        let evaluation = self.rule.evaluation(Ok(AllowReason::KeystoneRefused));
        apply(evaluation.into(), "", findings).ok()?;
        Some(Admission::without_reply_check(self.upstream_request(None)))
    }

    /// Returns the canonical request in enforce mode, and the client's own in audit mode.
    fn upstream_request(&self, evaluation: Option<Evaluation>) -> UpstreamRequest {
        if self.rule.handling == Handling::DryRun {
            return UpstreamRequest::WithOneToken;
        }
        UpstreamRequest::Canonical(match evaluation.map(|evaluation| evaluation.decision()) {
            Some(Decision::Merge) => self.filtered_by_caller(TRUSTOR),
            Some(Decision::Narrow) => self.filtered_by_caller(USER_ID),
            _ => self.canonical(self.resource.target.clone()),
        })
    }

    /// Returns the check for a list of trusts that is allowed because it is one user's.
    fn list_check(&self, policy: &Policy, evaluation: Evaluation) -> Option<Box<CheckedList>> {
        if self.rule.name != RuleName::TrustList {
            return None;
        }
        let target = &self.resource.target;
        let entries = policy.temporary_exemptions().entries();
        let is_exempt_for_one_owner = evaluation
            .temporary_exemption
            .is_some_and(|position| entries[position].owner_id != ANY_OWNER);
        let (filter, second_request) = if evaluation.decision() == Decision::Merge {
            let filter = ListFilter::merging(&self.caller.user_id, target.query());
            (filter, Some(self.filtered_by_caller(TRUSTEE)))
        } else if evaluation.result == Ok(AllowReason::OwnFilter) || is_exempt_for_one_owner {
            (ListFilter::of(target)?, None)
        } else {
            return None;
        };
        Some(CheckedList::new(
            filter,
            self.rule.handling,
            &self.caller,
            second_request,
        ))
    }

    fn filtered_by_caller(&self, filter: &str) -> Canonical {
        self.canonical(
            self.resource
                .target
                .filtered_by(filter, &self.caller.user_id),
        )
    }

    fn canonical(&self, target: Target) -> Canonical {
        Canonical {
            method: self.resource.method,
            target,
            token: self.token.clone(),
        }
    }
}

/// Notes the results, and fails if they deny the request in enforce mode.
fn apply(evaluations: Evaluations, prefix: &str, findings: &mut Findings) -> Result<(), Abort> {
    if let Some(guard) = &mut findings.guard {
        guard.evaluations = Some(evaluations);
    }
    let decisive = evaluations.decisive();
    debug!(
        decision = %decisive.decision(),
        reason = decisive.reason().name(),
        "the rule has decided"
    );
    match decisive.enforced_rejection() {
        Some(rejection) => Err(Abort::Denied {
            rejection,
            prefix: prefix.to_owned(),
        }),
        None => Ok(()),
    }
}
