//! The first stage of authorization: matching the route, and identifying the caller.

use super::decision::decide;
use super::enforcement::{Admission, Routing, deny_if_enforced, route};
use super::guarded_request::GuardedRequest;
use crate::exchange::{Abort, Exchange, Findings, Guard};
use crate::policy::{OwnerSource, ServiceUser};
use crate::request::Rejection;
use crate::request::token::Token;

/// Proof that nothing in a request's head denies it.
pub struct AuthorizedHead(HeadState);

/// The state of a request after its head has been authorized.
pub(super) enum HeadState {
    Admitted(Admission),
    NeedsBody(Box<GuardedRequest>),
}

impl AuthorizedHead {
    pub(super) fn into_state(self) -> HeadState {
        self.0
    }
}

impl From<Admission> for AuthorizedHead {
    fn from(admission: Admission) -> Self {
        Self(HeadState::Admitted(admission))
    }
}

/// Makes every decision that needs only the head, so that a denied request's body is never read.
pub async fn authorize_head(
    exchange: &Exchange<'_>,
    findings: &mut Findings,
) -> Result<AuthorizedHead, Abort> {
    let matched = match route(exchange) {
        Routing::Guarded(matched) => matched,
        Routing::Unguarded(admission) => return Ok(admission.into()),
    };
    let rule = matched.active_rule;
    findings.guard = Some(Guard::new(rule));
    findings.resource.clone_from(&matched.resource);

    let Some(resource) = matched.resource else {
        let admission = deny_if_enforced(rule, Rejection::AmbiguousTarget, "", findings)?;
        exchange.identify_first(findings).await;
        return Ok(admission.into());
    };
    let token = match Token::from_request(&exchange.request.head.headers) {
        Ok(token) => token,
        Err(rejection) => {
            let admission = deny_if_enforced(rule, rejection, resource.prefix(), findings)?;
            exchange.identify_first(findings).await;
            return Ok(admission.into());
        }
    };
    let caller = match exchange.identify(&token, findings).await {
        Ok(caller) => caller,
        Err(rejection) => {
            return Ok(deny_if_enforced(rule, rejection, resource.prefix(), findings)?.into());
        }
    };

    let mut request = Box::new(GuardedRequest {
        rule,
        resource,
        token,
        caller,
        service_user: ServiceUser::Unknown,
    });
    if request.may_have_narrow_exemption(exchange.policy) {
        request.service_user = Box::pin(exchange.services.identities.service_user()).await;
    }
    if request.resource.route.owners == OwnerSource::InReply {
        return Ok(request.defer_to_reply().into());
    }
    // A client could hold its body back until a temporary exemption has expired.
    let may_expire =
        exchange.request.has_body() && request.has_temporary_exemption(exchange.policy);
    if request.resource.needs_body() || may_expire {
        return Ok(AuthorizedHead(HeadState::NeedsBody(request)));
    }
    let no_body = &[];
    Ok(decide(exchange, request, no_body, findings).await?.into())
}
