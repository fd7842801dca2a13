//! Authorization of a reply, before the client receives any of it.

use pingora::http::ResponseHeader;

use super::body::Permit;
use super::checked_list::CheckedList;
use super::enforcement::{Admission, ReplyCheck, deny_if_enforced, lookup_failed};
use super::guarded_request::GuardedRequest;
use crate::exchange::{Abort, Exchange, Findings, Subject};
use crate::policy::{AllowReason, Exemption, Handling};
use crate::request::Rejection;
use crate::upstream::{BodyStream, Reply, UpstreamError};

/// A reply that may be passed on to the client. It can be constructed only here.
pub struct AuthorizedResponse {
    reply: Reply,
    /// The rest of a list of trusts whose checked start is in `reply`.
    rest_of_list: Option<Box<CheckedList>>,
    request_body: Vec<u8>,
}

/// The part of a body that has yet to come from Keystone.
pub enum Remainder {
    Unchanged(Option<BodyStream>),
    List(Box<CheckedList>),
}

impl AuthorizedResponse {
    /// Returns the reply for reading it, and the body of its request.
    pub fn parts(&mut self) -> (&mut Reply, &[u8]) {
        (&mut self.reply, &self.request_body)
    }

    /// Returns the head, the start of the body and its remainder, for writing them to the client.
    pub fn into_parts(self) -> (Box<ResponseHeader>, Vec<u8>, Option<Remainder>) {
        let Reply {
            head,
            body,
            remaining,
            ..
        } = self.reply;
        let remainder = match self.rest_of_list {
            Some(list) => Some(Remainder::List(list)),
            None => remaining.map(|stream| Remainder::Unchanged(Some(stream))),
        };
        (head, body, remainder)
    }
}

impl Remainder {
    /// Returns the next part, which may be empty, or `None` at the end.
    pub async fn next_part(
        &mut self,
        exchange: &Exchange<'_>,
        findings: &mut Findings,
    ) -> Result<Option<Vec<u8>>, Abort> {
        match self {
            Self::List(list) => list.next_part(exchange, findings).await,
            Self::Unchanged(None) => Ok(None),
            Self::Unchanged(stream) => {
                let mut part = Vec::new();
                BodyStream::read_into(stream, &mut part, None).await?;
                Ok(Some(part))
            }
        }
    }
}

/// Makes the check that `permit` has left for the reply.
pub async fn authorize_response(
    exchange: &Exchange<'_>,
    permit: Permit,
    mut reply: Reply,
    findings: &mut Findings,
) -> Result<AuthorizedResponse, Abort> {
    let mut rest_of_list = None;
    // The futures are boxed, because they are large and most requests need none of them.
    match permit.admission.into_reply_check() {
        ReplyCheck::None => {}
        ReplyCheck::List(list) => {
            rest_of_list = Box::pin(list.begin(exchange, &mut reply, findings)).await?;
        }
        ReplyCheck::Owner(request) => {
            let _: Admission =
                Box::pin(check_owner(exchange, request, &mut reply, findings)).await?;
        }
        ReplyCheck::SameOwner(request, subject) => {
            Box::pin(confirm_owner(
                exchange, &request, &subject, &mut reply, findings,
            ))
            .await?;
        }
    }
    Ok(AuthorizedResponse {
        reply,
        rest_of_list,
        request_body: permit.body,
    })
}

/// Decides a read by the owners of the item in its reply.
async fn check_owner(
    exchange: &Exchange<'_>,
    request: Box<GuardedRequest>,
    reply: &mut Reply,
    findings: &mut Findings,
) -> Result<Admission, Abort> {
    if let Some(admission) = request.allow_if_error(reply, findings) {
        return Ok(admission);
    }
    if let Some(item) = exchange.item_in(reply, &request.resource.rule.item).await? {
        return request.enforce(exchange.policy, Subject::of(item), findings);
    }
    if request.rule.handling == Handling::Enforce {
        return deny_if_enforced(request.rule, Rejection::OwnerUnknown, "", findings);
    }
    // Audit mode has sent the request as it came, perhaps as a HEAD or with a `Range`.
    match exchange
        .look_up_item(&request.resource, 0, &request.token)
        .await
    {
        Ok(subject) => request.enforce(exchange.policy, subject, findings),
        Err(error) => lookup_failed(request.rule, error, findings),
    }
}

/// Decides a write again if the item in its reply has other owners than its lookup found.
async fn confirm_owner(
    exchange: &Exchange<'_>,
    request: &GuardedRequest,
    subject: &Subject,
    reply: &mut Reply,
    findings: &mut Findings,
) -> Result<(), Abort> {
    if !reply.head.status.is_success() {
        return Ok(());
    }
    let Some(item) = exchange.item_in(reply, &request.resource.rule.item).await? else {
        let evaluation = request
            .evaluate(exchange.policy, subject, &subject.owners)
            .of_route;
        // A temporary exemption may cover only one owner, who cannot be confirmed now.
        let covers_everyone = matches!(
            evaluation.result,
            Ok(AllowReason::Exempt(exemption)) if exemption != Exemption::Temporary
        );
        if request.rule.handling == Handling::Enforce && !covers_everyone {
            return Err(UpstreamError::Unreadable.into());
        }
        return Ok(());
    };
    findings.owners_in_reply = Some(item.owners.clone());
    if item.owners == subject.owners {
        return Ok(());
    }
    request.enforce_for_new_owners(exchange.policy, subject, &item.owners, findings)
}
