//! Authorization of a request and of its reply.
//!
//! | Stage | Returns | What it does |
//! |---|---|---|
//! | `authorize_head` | [`AuthorizedHead`] | Matches the route, identifies the caller, and decides if the head is enough |
//! | `authorize_body` | [`Permit`] | Decides a write whose body matters, after looking up its item |
//! | `send` | [`PendingResponse`] | Sends the request to Keystone |
//! | `authorize_response` | [`AuthorizedResponse`] | Decides a read whose owner only the reply names |
//!
//! Each stage consumes the type that the previous one returns, so none can be skipped, and any
//! stage can end the request with an [`Abort`]. Audit mode runs the same stages as enforce mode,
//! but proceeds where enforce mode would deny.
//!
//! The stages write what they learn to the request's [`Record`]. They never read it, so no decision
//! depends on what is logged.

mod abort;
mod active_policy;
mod api_reply;
mod authz_request;
mod changes;
mod delivery;
mod enforcement;
mod evaluation;
mod head;
mod inbound;
mod invalidation;
mod logins;
mod lookup;
mod outcome;
mod ownership;
mod record;
mod response;
mod upstream_request;

use std::sync::Arc;
use std::time::Instant;

pub use abort::Abort;
pub use active_policy::ActivePolicy;
pub use delivery::{Attempt, Delivery};
pub use inbound::InboundRequest;
pub use record::Record;
pub use response::AuthorizedResponse;

use crate::config::Config;
use crate::identity::IdentityResolver;
use crate::keystone::merged_list;
use crate::limiter::Allocation;
use crate::policy::{ActiveRule, Identity};
use crate::request::Rejection;
use crate::request::token::Token;
use crate::telemetry::METRICS;
use crate::upstream::{Backend, Reply, SendOptions, Upstream, UpstreamError};
use authz_request::AuthzRequest;
use enforcement::{Allowed, Passthrough, Unguarded};
use lookup::Lookup;
use outcome::Progress;
use upstream_request::{ReplyUse, UpstreamRequest};

/// Applies the policy to requests, and sends the allowed ones to Keystone.
pub struct Authorizer {
    active_policy: Arc<ActivePolicy>,
    identities: Arc<IdentityResolver>,
    upstream: Arc<Upstream>,
    learns_from_logins: bool,
    /// The prefixes of the backends' URLs.
    prefixes: Vec<String>,
}

/// Proof that nothing in a request's head denies it.
pub struct AuthorizedHead<'a> {
    request: &'a InboundRequest,
    next: HeadState,
}

/// The state of a request after its head has been authorized.
enum HeadState {
    Ready(AuthzState),
    NeedsBody(Box<AuthzRequest>),
}

/// The state of a request that may be sent to Keystone. Its large parts are boxed, because every
/// stage's future has a copy of it.
enum AuthzState {
    Unguarded(Unguarded),
    /// The request's route or caller is not known, and its rule does not enforce.
    Passthrough {
        passthrough: Passthrough,
        token: Option<Token>,
        caller: Option<Box<Identity>>,
    },
    Allowed(Allowed),
    /// The decision is deferred, because only the reply names the item's owners.
    NeedsReply(Box<AuthzRequest>),
}

/// Proof that a request may be sent, together with what to send.
pub struct Permit<'a> {
    request: &'a InboundRequest,
    state: AuthzState,
    upstream_request: UpstreamRequest,
    body: Vec<u8>,
}

/// A reply from Keystone that has not been authorized yet.
pub struct PendingResponse<'a> {
    request: &'a InboundRequest,
    /// The request's body.
    body: Vec<u8>,
    state: AuthzState,
    reply: Reply,
}

impl Authorizer {
    /// Creates the authorizer.
    pub fn new(
        config: &Config,
        active_policy: Arc<ActivePolicy>,
        identities: Arc<IdentityResolver>,
        upstream: Arc<Upstream>,
    ) -> Self {
        let urls = config.keystone.urls.iter();
        Self {
            prefixes: urls.map(|url| url.prefix.clone()).collect(),
            active_policy,
            identities,
            upstream,
            learns_from_logins: config.cache.learn_from_logins,
        }
    }

    /// Makes every decision that needs only the head, so that a denied request's body is never
    /// read.
    pub async fn authorize_head<'a>(
        &self,
        request: &'a InboundRequest,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<AuthorizedHead<'a>, Abort> {
        let next = self.head_state(request, memory, record).await?;
        Ok(AuthorizedHead { request, next })
    }

    /// Makes the decision that needed the whole `body`.
    ///
    /// A write's item is looked up only now. The client controls how long its body takes to arrive,
    /// and the item could change owners in that time.
    pub async fn authorize_body<'a>(
        &self,
        AuthorizedHead { request, next }: AuthorizedHead<'a>,
        mut body: Vec<u8>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Permit<'a>, Abort> {
        let state = match next {
            HeadState::Ready(state) => state,
            HeadState::NeedsBody(authz) => {
                let lookup = self.lookup(request, memory);
                AuthzState::Allowed(lookup.evaluate(*authz, &body, record).await?)
            }
        };
        let upstream_request = match &state {
            AuthzState::Unguarded(_) => UpstreamRequest::AsSent,
            AuthzState::Passthrough {
                passthrough, token, ..
            } => passthrough.upstream_request(request, token.clone()),
            AuthzState::Allowed(allowed) => allowed.upstream_request(&request.target),
            AuthzState::NeedsReply(authz) => authz.upstream_request(ReplyUse::Inspected),
        };

        if request.is_read() && upstream_request.is_canonical() {
            // The body was not checked, and a read has no use for one.
            body.clear();
        }
        Ok(Permit {
            request,
            state,
            upstream_request,
            body,
        })
    }

    /// Sends the request, and returns once the reply has begun.
    pub async fn send<'a>(
        &self,
        permit: Permit<'a>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<PendingResponse<'a>, Abort> {
        let request = permit.request;
        let started = Instant::now();
        record.effect.progress = Progress::Sent;
        let reply = self.exchange(&permit, memory, record).await;
        record.effect.progress = match &reply {
            Ok(reply) => Progress::Replied(reply.head.status.as_u16()),
            Err(error) if error.is_unreachable() => Progress::NotSent,
            Err(_) => Progress::Sent,
        };
        let reply = reply?;
        METRICS
            .upstream_duration
            .observe(started.elapsed().as_secs_f64());
        Ok(PendingResponse {
            request,
            body: permit.body,
            state: permit.state,
            reply,
        })
    }

    async fn exchange(
        &self,
        Permit {
            request,
            upstream_request,
            body,
            ..
        }: &Permit<'_>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Reply, UpstreamError> {
        let call = SendOptions {
            initiator: request.initiator(memory),
            body,
            retry_policy: upstream_request.retry_policy(request),
            excluded: &[],
        };
        if let UpstreamRequest::MergedList { list, user_id } = upstream_request {
            let head = |target: &_| list.at(target).head(request, body);
            let merged =
                merged_list::fetch(&self.upstream, call, memory, head, &list.target, user_id);
            // The future is boxed, so that its size is not added to every request's future.
            return Box::pin(merged).await;
        }
        let head = |backend: &Arc<Backend>| {
            record.backend = Some(backend.name.clone());
            upstream_request.head(request, body)
        };
        self.upstream.send_with(call, head, Ok).await
    }

    /// Updates the token cache from the reply, and makes the decision that needed it.
    pub async fn authorize_response(
        &self,
        mut pending: PendingResponse<'_>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<AuthorizedResponse, Abort> {
        self.invalidate_tokens(pending.request, &pending.state, pending.reply.head.status);
        self.observe_login(&mut pending, memory, record).await?;
        let PendingResponse {
            request,
            state,
            reply,
            ..
        } = pending;
        response::authorize(state, reply, self.lookup(request, memory), record).await
    }

    fn lookup<'a>(&'a self, request: &'a InboundRequest, memory: &'a Allocation) -> Lookup<'a> {
        Lookup {
            upstream: &self.upstream,
            request,
            memory,
        }
    }
}

impl AuthorizedHead<'_> {
    /// Returns the rule's 503 for a guarded read to which Keystone gives no usable reply. A write
    /// has none, because a 503 invites a retry and the write may have been carried out.
    pub fn upstream_rejection(&self) -> Option<Rejection> {
        match &self.next {
            HeadState::Ready(state) if self.request.is_read() => {
                Some(state.active_rule()?.name.rule()?.upstream_failure)
            }
            _ => None,
        }
    }
}

impl Permit<'_> {
    /// Returns whether this is a write that a rule matches.
    pub fn is_guarded_write(&self) -> bool {
        self.state.active_rule().is_some() && self.request.is_write()
    }
}

impl AuthzState {
    fn active_rule(&self) -> Option<ActiveRule> {
        match self {
            Self::Unguarded(_) => None,
            Self::Passthrough { passthrough, .. } => Some(passthrough.active_rule()),
            Self::Allowed(allowed) => Some(allowed.authz.active_rule),
            Self::NeedsReply(authz) => Some(authz.active_rule),
        }
    }

    fn has_caller(&self) -> bool {
        match self {
            Self::Unguarded(_) => false,
            Self::Passthrough { caller, .. } => caller.is_some(),
            Self::Allowed(_) | Self::NeedsReply(_) => true,
        }
    }
}

#[cfg(test)]
mod tests;
