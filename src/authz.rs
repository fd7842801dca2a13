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
mod cache_updates;
mod delivery;
mod enforcement;
mod evaluation;
mod inbound;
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
pub use delivery::{Delivery, Stage};
pub use inbound::InboundRequest;
pub use record::Record;
pub use response::AuthorizedResponse;

use crate::config::Config;
use crate::identity::IdentityResolver;
use crate::keystone::merged_list;
use crate::limiter::Allocation;
use crate::policy::{ActiveRule, ChangeSource, Handling, Identity, OwnerSource};
use crate::request::Rejection;
use crate::request::token::Token;
use crate::telemetry::METRICS;
use crate::upstream::{Backend, Reply, SendOptions, Upstream, UpstreamError};
use authz_request::{AuthzRequest, NO_BODY};
use enforcement::{Allowed, Passthrough, Unguarded, match_route};
use lookup::Lookup;
use outcome::Progress;
use upstream_request::{ReplyUse, UpstreamRequest};

/// Applies the policy to requests, and sends the allowed ones to Keystone.
pub struct Authorizer {
    active_policy: Arc<ActivePolicy>,
    identities: Arc<IdentityResolver>,
    upstream: Arc<Upstream>,
    learns_from_logins: bool,
}

/// Proof that nothing in a request's head denies it.
pub struct AuthorizedHead<'a> {
    request: &'a InboundRequest,
    next: HeadState,
}

/// The state of a request after its head has been authorized.
enum HeadState {
    Ready(AuthzState),
    NeedsBody(AuthzRequest),
}

/// The state of a request that may be sent to Keystone.
enum AuthzState {
    Unguarded(Unguarded),
    /// Enforce mode would have rejected the request's target or token.
    Passthrough {
        passthrough: Passthrough,
        token: Option<Token>,
        caller: Option<Identity>,
    },
    Allowed(Allowed),
    /// The decision is deferred, because only the reply names the item's owners.
    NeedsReply(AuthzRequest),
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
        Self {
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

    async fn head_state(
        &self,
        request: &InboundRequest,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<HeadState, Abort> {
        let policy = self.active_policy.policy();
        let matched = match match_route(&policy, request) {
            Ok(matched) => matched,
            Err(unguarded) => return Ok(HeadState::Ready(AuthzState::Unguarded(unguarded))),
        };
        let active_rule = matched.active_rule;
        record.active_rule = Some(active_rule);

        let Some(resource) = matched.resource else {
            let passthrough =
                Passthrough::unless_enforced(active_rule, Rejection::AmbiguousTarget, record)?;
            return Ok(self.pass_through(passthrough, request, record).await);
        };
        record.target = Some(resource.target.clone());
        record.item_id = resource.item_id();
        record.item_type = resource.item_type().map(Into::into);

        let deny = |rejection, record: &mut Record| {
            Passthrough::unless_enforced(active_rule, rejection, record)
                .map_err(|abort| abort.with_prefix(resource.prefix()))
        };
        let token = match token_for(active_rule, request) {
            Ok(token) => token,
            Err(rejection) => {
                let passthrough = deny(rejection, record)?;
                return Ok(self.pass_through(passthrough, request, record).await);
            }
        };
        let caller = match self.identify(&token, request, record).await {
            Ok(caller) => caller,
            Err(rejection) => {
                return Ok(HeadState::Ready(AuthzState::Passthrough {
                    passthrough: deny(rejection, record)?,
                    token: Some(token),
                    caller: None,
                }));
            }
        };

        let authz = AuthzRequest {
            policy,
            active_rule,
            resource,
            token,
            caller,
            shared_domain: None,
        };
        evaluate_or_defer(authz, self.lookup(request, memory), record).await
    }

    /// Identifies the caller of a request that is forwarded whoever that is.
    async fn pass_through(
        &self,
        passthrough: Passthrough,
        request: &InboundRequest,
        record: &mut Record,
    ) -> HeadState {
        let token = Token::first_in(&request.head.headers);
        let caller = match &token {
            Some(token) => self.identify(token, request, record).await.ok(),
            None => None,
        };
        HeadState::Ready(AuthzState::Passthrough {
            passthrough,
            token,
            caller,
        })
    }

    async fn identify(
        &self,
        token: &Token,
        request: &InboundRequest,
        record: &mut Record,
    ) -> Result<Identity, Rejection> {
        let client = request.client_info.client;
        match self.identities.identify(token, client).await {
            Ok(caller) => {
                record.set_caller(&caller);
                Ok(caller)
            }
            Err(error) => {
                record.set_unidentified(&error);
                Err(error.rejection())
            }
        }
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
                AuthzState::Allowed(lookup.evaluate(authz, &body, record).await?)
            }
        };
        let upstream_request = match &state {
            AuthzState::Unguarded(_) => UpstreamRequest::AsSent,
            AuthzState::Passthrough {
                passthrough, token, ..
            } => UpstreamRequest::WithOneToken {
                token: token.clone(),
                reply_use: ReplyUse::under(passthrough.active_rule()),
            },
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
        PendingResponse {
            request,
            state,
            mut reply,
        }: PendingResponse<'_>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<AuthorizedResponse, Abort> {
        self.update_cache(request, &state, &mut reply, memory)
            .await?;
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

/// Returns the token to identify. A request that is only recorded cannot be denied for having
/// several.
fn token_for(active_rule: ActiveRule, request: &InboundRequest) -> Result<Token, Rejection> {
    let headers = &request.head.headers;
    match active_rule.handling {
        Handling::RecordOnly => Token::first_in(headers).ok_or(Rejection::TokenMissing),
        Handling::DryRun | Handling::Enforce => Token::from_request(headers),
    }
}

/// Evaluates the policy now, unless the route needs the body or the reply for that.
async fn evaluate_or_defer(
    authz: AuthzRequest,
    lookup: Lookup<'_>,
    record: &mut Record,
) -> Result<HeadState, Abort> {
    let route = authz.resource.route;
    // A deletion has no use for its body, but its item must not be looked up before that is in.
    if let ChangeSource::InBody(_) | ChangeSource::Deletion = route.change {
        // The body may never arrive, and the log should still name the targeted user.
        if let Some(owner) = authz.owners_in_path().first()
            && *owner != authz.caller.user_id
        {
            record.owner = Some(owner.clone());
        }
        return Ok(HeadState::NeedsBody(authz));
    }
    if route.owners == OwnerSource::InReply {
        return Ok(HeadState::Ready(AuthzState::NeedsReply(authz)));
    }
    let allowed = lookup.evaluate(authz, NO_BODY, record).await?;
    Ok(HeadState::Ready(AuthzState::Allowed(allowed)))
}

impl AuthorizedHead<'_> {
    /// Returns the rule's 503 for a guarded read to which Keystone gives no usable reply. A write
    /// has none, because a 503 invites a retry and the write may have been carried out.
    pub fn upstream_rejection(&self) -> Option<Rejection> {
        match &self.next {
            HeadState::Ready(state) if self.request.is_read() => {
                Some(state.active_rule()?.rule.upstream_failure)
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
