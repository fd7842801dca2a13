//! The decision of a request whose caller is known, which the first two stages share.

use std::sync::Arc;

use super::enforcement::{Admission, deny_if_enforced, lookup_failed};
use super::guarded_request::GuardedRequest;
use crate::exchange::{Abort, Exchange, Findings};
use crate::request::Rejection;

/// Finds out what the request is about, and enforces the policy.
pub async fn decide(
    exchange: &Exchange<'_>,
    request: Box<GuardedRequest>,
    body: &[u8],
    findings: &mut Findings,
) -> Result<Admission, Abort> {
    let GuardedRequest {
        rule,
        resource,
        token,
        caller,
        ..
    } = &*request;
    let mut subject = match exchange.examine(resource, token, body).await {
        Ok(subject) => subject,
        Err(error) => return lookup_failed(*rule, error, findings),
    };
    if resource.needs_body() && subject.write.is_none() {
        findings.subject = Some(Arc::new(subject));
        return deny_if_enforced(*rule, Rejection::AmbiguousBody, "", findings);
    }
    let needs_user = request.may_use_domain_exemption(exchange.policy, &subject);
    exchange
        .look_up_user(resource, token, caller, needs_user, &mut subject, findings)
        .await;
    request.enforce(exchange.policy, subject, findings)
}
