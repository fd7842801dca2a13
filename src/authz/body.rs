//! The second stage of authorization, which has the request's whole body.

use super::decision::decide;
use super::enforcement::{Admission, ReplyCheck};
use super::head::{AuthorizedHead, HeadState};
use crate::exchange::{Abort, Exchange, Findings, ReplyUse, UpstreamRequest};

/// Proof that a request may be sent, together with what to send.
pub struct Permit {
    pub(super) admission: Admission,
    pub(super) body: Vec<u8>,
    reply_use: ReplyUse,
}

/// Makes the decision that needed the whole `body`.
///
/// A write's item is looked up only now. The client controls how long its body takes to arrive, and
/// the item could change owners in that time.
pub async fn authorize_body(
    exchange: &Exchange<'_>,
    head: AuthorizedHead,
    mut body: Vec<u8>,
    findings: &mut Findings,
) -> Result<Permit, Abort> {
    let admission = match head.into_state() {
        HeadState::Admitted(admission) => admission,
        HeadState::NeedsBody(request) => {
            Box::pin(decide(exchange, request, &body, findings)).await?
        }
    };
    if exchange.request.method.is_read() && admission.upstream_request().is_canonical() {
        // The body was not checked, and a read has no use for one.
        body.clear();
    }
    let reply_use = match admission.reply_check() {
        ReplyCheck::None => ReplyUse::Forwarded,
        ReplyCheck::Owner(_) | ReplyCheck::SameOwner(..) | ReplyCheck::List(_) => {
            ReplyUse::Inspected
        }
    };
    Ok(Permit {
        admission,
        body,
        reply_use,
    })
}

impl Permit {
    pub fn upstream_request(&self) -> &UpstreamRequest {
        self.admission.upstream_request()
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Returns whether the gateway reads the reply before it passes the reply on.
    pub fn reply_use(&self) -> ReplyUse {
        self.reply_use
    }

    /// Asks Keystone for a reply that the gateway can read.
    pub fn inspect_reply(&mut self) {
        self.reply_use = ReplyUse::Inspected;
    }

    /// Removes all of the request's tokens but the first.
    pub fn keep_one_token(&mut self) {
        self.admission.keep_one_token();
    }
}
