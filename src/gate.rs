//! Applies the rules to a request and its reply, and notes for the log what came of it.
//!
//! ```text
//!         screen (the head)          judge (the body)     send        check (the reply)
//!
//! Inbound ─┬─► Unguarded ──────────────────────────────►  as sent ─►  passes
//!          ├─► Unjudged (audit mode only) ─────────────►  as sent ─►  outcome
//!          ├─► Decided ────────────────────────────────►  ┐
//!          ├─► NeedsBody ─► look up ─► Decided ────────►  ├ Form ──►  outcome
//!          └─► NeedsReply ─────────────────────────────►  ┘           Decided ─► outcome
//! ```
//!
//! Each stage takes the type that the one before it gives, so no request reaches Keystone unjudged,
//! and no reply reaches the client unchecked. Any stage may end in a [`Stop`]. Audit mode takes the
//! same steps as enforce mode, and goes on where that would refuse.
//!
//! `whose.rs` says whose items a request touches, and `decided.rs` what follows from that. Both are
//! pure. The [`Record`] is only ever written to.

mod case;
mod decided;
mod inbound;
mod lookup;
mod observe;
mod outbound;
mod review;
mod rules_in_force;
mod stop;
mod whose;

use std::sync::Arc;
use std::time::Instant;

pub use inbound::Inbound;
pub use rules_in_force::RulesInForce;
pub use stop::Stop;

use crate::config::Config;
use crate::identity::IdentityResolver;
use crate::keystone::{IntrospectionError, merged_list};
use crate::limiter::Allocation;
use crate::policy::{ChangeSource, Identity, Outcome, OwnerSource};
use crate::request::Rejection;
use crate::request::token::Token;
use crate::telemetry::{METRICS, Record};
use crate::upstream::{Backend, Reply, SendOptions, Upstream, UpstreamError};
use case::{Case, Guard, NO_BODY, NO_USERS};
use decided::Decided;
use lookup::Lookup;
use outbound::{Form, ReplyUse};
use review::Review;
use whose::Whose;

pub struct Gate {
    rules: Arc<RulesInForce>,
    identities: Arc<IdentityResolver>,
    upstream: Arc<Upstream>,
    learns_from_logins: bool,
}

/// Proof that nothing in a request's head stops it.
pub struct Screened<'a> {
    request: &'a Inbound,
    next: AfterHead,
}

enum AfterHead {
    Ready(Standing),
    NeedsBody(Case),
}

/// How a request stands when it may go to Keystone.
enum Standing {
    Unguarded,
    /// Enforce mode would have refused its target or its token, before asking any rule.
    Unjudged {
        guard: Guard,
        caller: Option<Identity>,
    },
    Decided(Decided),
    /// Only the reply names the item's owners.
    NeedsReply(Case),
}

/// Proof that a request was judged, and what may be sent for it.
pub struct Permit<'a> {
    request: &'a Inbound,
    standing: Standing,
    form: Form,
    body: Vec<u8>,
}

/// Keystone's reply, which no client may have before its check.
pub struct Unchecked<'a> {
    request: &'a Inbound,
    standing: Standing,
    reply: Reply,
}

impl Gate {
    pub fn new(
        config: &Config,
        rules: Arc<RulesInForce>,
        identities: Arc<IdentityResolver>,
        upstream: Arc<Upstream>,
    ) -> Self {
        Self {
            rules,
            identities,
            upstream,
            learns_from_logins: config.cache.learn_from_logins,
        }
    }

    /// Decides all that a head can, so that no refused body is invited.
    pub async fn screen<'a>(
        &self,
        request: &'a Inbound,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Screened<'a>, Stop> {
        let next = self.after_head(request, memory, record).await?;
        Ok(Screened { request, next })
    }

    async fn after_head(
        &self,
        request: &Inbound,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<AfterHead, Stop> {
        let policy = self.rules.policy();
        let Some(matched) = policy.match_route(request.head.method.as_str(), &request.target)
        else {
            return Ok(AfterHead::Ready(Standing::Unguarded));
        };
        let guard = Guard {
            rule: matched.rule,
            mode: matched.mode,
        };
        record.note_rule(guard.rule.name);
        record.note_outcome(Outcome::Nothing);

        let resource = match matched.resource {
            Ok(resource) => resource,
            Err(rejection) => {
                case::apply(guard.verdict(Err(rejection)), record)?;
                let identified = self.identify(request, record).await.ok();
                let caller = identified.map(|(_, caller)| caller);
                return Ok(AfterHead::Ready(Standing::Unjudged { guard, caller }));
            }
        };
        record.note_target(&resource.target);

        let (token, caller) = match self.identify(request, record).await {
            Ok(identified) => identified,
            Err(rejection) => {
                let applied = case::apply(guard.verdict(Err(rejection)), record);
                applied.map_err(|stop| stop.under_prefix(resource.prefix()))?;
                let caller = None;
                return Ok(AfterHead::Ready(Standing::Unjudged { guard, caller }));
            }
        };

        let case = Case {
            policy,
            guard,
            resource,
            token,
            caller,
        };
        decide_or_wait(case, self.lookup(request, memory), record).await
    }

    async fn identify(
        &self,
        request: &Inbound,
        record: &mut Record,
    ) -> Result<(Token, Identity), Rejection> {
        let token = Token::from_request(&request.head.headers)?;
        let client = request.client_info.client;
        match self.identities.identify(&token, client).await {
            Ok(caller) => {
                record.note_caller(&caller);
                Ok((token, caller))
            }
            Err(error) => {
                if let IntrospectionError::Failed(failure) = &error {
                    record.note_detail(failure);
                }
                Err(error.rejection())
            }
        }
    }

    /// Makes the decision that has waited for the whole `body`, and settles what is sent.
    ///
    /// A write's item is looked up only now. A client chooses how long its body takes, and could have
    /// the item change hands meanwhile.
    pub async fn judge<'a>(
        &self,
        Screened { request, next }: Screened<'a>,
        mut body: Vec<u8>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Permit<'a>, Stop> {
        let standing = match next {
            AfterHead::Ready(standing) => standing,
            AfterHead::NeedsBody(case) => {
                let lookup = self.lookup(request, memory);
                Standing::Decided(lookup.decide(case, &body, record).await?)
            }
        };
        let form = match &standing {
            Standing::Unguarded => Form::AsSent(ReplyUse::Forwarded),
            Standing::Unjudged { guard, .. } => Form::AsSent(guard.reply_use()),
            Standing::Decided(decided) => decided.form(&request.target),
            Standing::NeedsReply(case) => case.form(ReplyUse::Inspected),
        };

        if request.is_read() && !matches!(form, Form::AsSent(_)) {
            // The body was not checked, and a read has no use for one.
            body.clear();
        }
        if let Standing::Decided(decided) = &standing
            && !request.is_read()
            && decided.aim != Whose::Own
        {
            decided.case.guard.reserve_room(NO_USERS, record)?;
        }
        Ok(Permit {
            request,
            standing,
            form,
            body,
        })
    }

    /// Gives the reply once it has begun.
    pub async fn send<'a>(
        &self,
        permit: Permit<'a>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Unchecked<'a>, Stop> {
        let request = permit.request;
        let is_guarded_write = !request.is_read() && permit.standing.guard().is_some();
        if is_guarded_write {
            // Keystone may carry a write out although no reply ever comes.
            record.note_outcome(Outcome::Unknown);
        }
        let started = Instant::now();
        let reply = self.exchange(&permit, memory, record).await;
        if is_guarded_write && reply.as_ref().is_err_and(UpstreamError::is_unreachable) {
            record.note_outcome(Outcome::Nothing);
        }
        let reply = reply?;
        METRICS
            .upstream_duration
            .observe(started.elapsed().as_secs_f64());
        Ok(Unchecked {
            request,
            standing: permit.standing,
            reply,
        })
    }

    async fn exchange(
        &self,
        Permit {
            request,
            form,
            body,
            ..
        }: &Permit<'_>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Reply, UpstreamError> {
        let call = SendOptions {
            initiator: request.initiator(memory),
            body,
            retry_policy: form.retry_policy(request),
            excluded: &[],
        };
        if let Form::MergedList { list, user_id } = form {
            let head = |target: &_| list.at(target).head(request, body);
            let merged =
                merged_list::fetch(&self.upstream, call, memory, head, &list.target, user_id);
            // Boxed here and elsewhere, so that a rare and large future is not part of every request's.
            return Box::pin(merged).await;
        }
        let head = |backend: &Arc<Backend>| {
            record.note_backend(&backend.name);
            form.head(request, body)
        };
        self.upstream.send_with(call, head, Ok).await
    }

    /// Learns from the reply, makes the decision that has waited for it, and notes the outcome.
    pub async fn check(
        &self,
        Unchecked {
            request,
            standing,
            mut reply,
        }: Unchecked<'_>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Reply, Stop> {
        self.observe(request, &standing, &mut reply, memory).await?;
        let review = Review {
            lookup: self.lookup(request, memory),
            reply: &mut reply,
            record,
        };
        match standing {
            Standing::Unguarded => {}
            Standing::Unjudged { guard, caller } => {
                Box::pin(review.unjudged(guard, caller)).await?
            }
            Standing::Decided(decided) if decided.is_held_to_own(&request.target) => {}
            Standing::Decided(decided) => Box::pin(review.decided(decided)).await?,
            Standing::NeedsReply(case) => Box::pin(review.undecided(case)).await?,
        }
        Ok(reply)
    }

    fn lookup<'a>(&'a self, request: &'a Inbound, memory: &'a Allocation) -> Lookup<'a> {
        Lookup {
            upstream: &self.upstream,
            request,
            memory,
        }
    }
}

/// Decides now, unless the route needs the body or the reply for that.
async fn decide_or_wait(
    case: Case,
    lookup: Lookup<'_>,
    record: &mut Record,
) -> Result<AfterHead, Stop> {
    let route = case.resource.route;
    if let ChangeSource::InBody(_) = route.change {
        // The body may never come, and the line should say whom the request aimed at.
        if let Some(owner) = case.owners_in_path().first()
            && *owner != case.caller.user_id
        {
            record.note_owner(owner);
        }
        return Ok(AfterHead::NeedsBody(case));
    }
    if route.owners == OwnerSource::InReply {
        return Ok(AfterHead::Ready(Standing::NeedsReply(case)));
    }
    let decided = lookup.decide(case, NO_BODY, record).await?;
    Ok(AfterHead::Ready(Standing::Decided(decided)))
}

impl Screened<'_> {
    /// For a guarded read, its rule's refusal for when Keystone gives no usable reply. That invites
    /// another try, which a write must not: it may have been carried out.
    pub fn refusal_on_failure(&self) -> Option<Rejection> {
        match &self.next {
            AfterHead::Ready(standing) if self.request.is_read() => {
                Some(standing.guard()?.rule.upstream_failure)
            }
            _ => None,
        }
    }
}

impl Standing {
    fn guard(&self) -> Option<Guard> {
        match self {
            Self::Unguarded => None,
            Self::Unjudged { guard, .. } => Some(*guard),
            Self::Decided(Decided { case, .. }) | Self::NeedsReply(case) => Some(case.guard),
        }
    }

    fn has_caller(&self) -> bool {
        match self {
            Self::Unguarded => false,
            Self::Unjudged { caller, .. } => caller.is_some(),
            Self::Decided(_) | Self::NeedsReply(_) => true,
        }
    }
}

#[cfg(test)]
mod tests;
