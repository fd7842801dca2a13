//! Authorization, which decides whether a request and its reply may pass.
//!
//! | Stage | Returns | What it does |
//! |---|---|---|
//! | [`authorize_head`] | [`AuthorizedHead`] | Matches the route, identifies the caller, and decides if the head is enough |
//! | [`authorize_body`] | [`Permit`] | Decides a request whose body or time matters, after looking up its item |
//! | [`authorize_response`] | [`AuthorizedResponse`] | Decides a request whose item only the reply shows |
//!
//! Each stage consumes what the previous one returns, so none can be skipped, and any stage can end
//! the request with an [`Abort`]. Audit mode runs the same stages as enforce mode, but proceeds where
//! enforce mode would deny.

mod enforcement;
mod guarded_request;
mod head;
mod response;

pub use head::{AuthorizedHead, authorize_head};
pub use response::{AuthorizedResponse, authorize_response};

use crate::exchange::{Abort, Exchange, Findings, ReplyUse, UpstreamRequest};
use enforcement::{Allowed, ReplyCheck};
use head::HeadState;

/// Proof that a request may be sent, together with what to send.
pub struct Permit {
    allowed: Allowed,
    body: Vec<u8>,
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
    let allowed = match head.into_state() {
        HeadState::Allowed(allowed) => allowed,
        HeadState::NeedsBody(request) => {
            Box::pin(request.decide(exchange, &body, findings)).await?
        }
    };
    if exchange.request.method.is_read() && allowed.upstream_request().is_canonical() {
        // The body was not checked, and a read has no use for one.
        body.clear();
    }
    let reply_use = match allowed.reply_check() {
        ReplyCheck::None => ReplyUse::Forwarded,
        ReplyCheck::Owner(_) | ReplyCheck::SameOwner(..) => ReplyUse::Inspected,
    };
    Ok(Permit {
        allowed,
        body,
        reply_use,
    })
}

impl Permit {
    pub fn upstream_request(&self) -> &UpstreamRequest {
        self.allowed.upstream_request()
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
        self.allowed.keep_one_token();
    }
}
