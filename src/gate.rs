//! The only way for a client's request to Keystone: [`Gate::send`] takes a [`Permit`], which only
//! [`Gate::judge`] can make. The only way for the reply back is [`Gate::check`].

mod inbound;
mod observe;
mod outbound;
mod stop;
mod subject;
mod trail;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use http::Method;

pub use inbound::Inbound;
pub use stop::Stop;
pub use trail::{Case, Trail};

use crate::config::Config;
use crate::identity::Identities;
use crate::keystone::{Unidentified, own_list};
use crate::policy::{Grant, Mode, Owners, Policy, Resource};
use crate::refusal::Refusal;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::shares::Claim;
use crate::telemetry::METRICS;
use crate::upstream::{Call, Client, Reply, as_it_is};
use subject::Subject;

pub struct Gate {
    policy: ArcSwap<Policy>,
    identities: Arc<Identities>,
    keystone: Arc<Client>,
    learns: bool,
}

/// Proof that a request was judged, and what may be sent for it.
pub struct Permit<'a> {
    request: &'a Inbound,
    order: Order,
    /// Set if the decision waits for the reply.
    pending: Option<Subject>,
}

enum Order {
    AsSent,
    /// What the policy checked, in the request's place.
    Checked(Target, Token),
    /// The same, for a reply that the gateway can read.
    Readable(Target, Token),
    /// The caller's own trusts.
    OwnList(Subject),
}

/// Keystone's reply, which no client may have before its check.
pub struct Unchecked {
    reply: Reply,
    pending: Option<Subject>,
}

impl Gate {
    pub fn new(config: &Config, identities: Arc<Identities>, keystone: Arc<Client>) -> Self {
        Self {
            policy: ArcSwap::from_pointee(config.policy.clone()),
            identities,
            keystone,
            learns: config.cache.learn_from_logins,
        }
    }

    pub fn set_policy(&self, policy: Policy) {
        self.policy.store(Arc::new(policy));
    }

    pub async fn judge<'a>(
        &self,
        request: &'a Inbound,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Permit<'a>, Stop> {
        let permit = |order, pending| {
            Ok(Permit {
                request,
                order,
                pending,
            })
        };
        let policy = self.policy.load();
        let Some(guarded) = policy.guard(request.head.method.as_str(), &request.target) else {
            return permit(Order::AsSent, None);
        };
        let case = trail.case.insert(Case::new(guarded.rule, guarded.mode));
        let identified = self.identify(request, Guard::into_inner(policy), guarded.resource, case);
        let subject = match identified.await {
            Ok(subject) => subject,
            Err(refusal) => {
                case.close(Err(refusal)).map_err(Stop::Denied)?;
                return permit(Order::AsSent, None);
            }
        };

        let Subject {
            resource,
            token,
            caller,
            ..
        } = &subject;
        let outcome = match resource.route.owners {
            Owners::Unnamed => subject.decide(&[], case),
            Owners::InPath(up) => subject.decide(resource.target.segment(up).as_slice(), case),
            // Boxed here and below, so that a rare and large future is not part of every request's.
            Owners::InLookup(up) => {
                Box::pin(subject.decide_by_lookup(up, &self.keystone, request, memory, case))
                    .await?
            }
            Owners::InReply if case.mode == Mode::Audit => {
                return permit(Order::AsSent, Some(subject));
            }
            Owners::InReply => {
                let order = Order::Readable(resource.target.clone(), token.clone());
                return permit(order, Some(subject));
            }
        };
        let order = match case.close(outcome).map_err(Stop::Denied)? {
            None => Order::AsSent,
            Some(Grant::OwnList) => Order::OwnList(subject),
            Some(Grant::Narrowed(filter)) => Order::Checked(
                resource.target.filtered_by(filter, &caller.user_id),
                subject.token,
            ),
            Some(_) => Order::Checked(subject.resource.target, subject.token),
        };
        permit(order, None)
    }

    async fn identify(
        &self,
        request: &Inbound,
        policy: Arc<Policy>,
        resource: Result<Resource, Refusal>,
        case: &mut Case,
    ) -> Result<Subject, Refusal> {
        let resource = case.resource.insert(resource?).clone();
        let token = Token::of_caller(&request.head.headers)?;
        let answer = self.identities.identify(&token, request.origin.client);
        let caller = answer.await.map_err(|reason| {
            if let Unidentified::Failed(fault) = &reason {
                case.detail = Some(fault.to_string());
            }
            reason.refusal()
        })?;
        let caller = case.caller.insert(Arc::new(caller)).clone();
        Ok(Subject {
            policy,
            resource,
            token,
            caller,
        })
    }

    /// Sends the request with its whole `body`, and gives the reply once it has begun.
    pub async fn send(
        &self,
        Permit {
            request,
            order,
            pending,
        }: Permit<'_>,
        mut body: Vec<u8>,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Unchecked, Stop> {
        let (started, client) = (Instant::now(), request.origin.client);
        let method = match order {
            Order::AsSent => request.head.method.clone(),
            _ => outbound::canonical_method(request),
        };
        if !matches!(order, Order::AsSent) && method != Method::PATCH {
            // It was not checked, and a read has no use for it.
            body.clear();
        }
        let resend = outbound::resend(request, &method);
        let call = Call {
            body: &body,
            client: Some((client, memory)),
            resend,
            avoided: &[],
        };
        let reply = if let Order::OwnList(subject) = &order {
            let head = |target: &_| outbound::readable(request, target, &subject.token);
            let (target, user_id) = (&subject.resource.target, &subject.caller.user_id);
            Box::pin(own_list::fetch(
                &self.keystone,
                call,
                memory,
                head,
                target,
                user_id,
            ))
            .await?
        } else {
            let head = |_: &_| match &order {
                Order::Checked(target, token) => outbound::checked(request, target, token, &body),
                Order::Readable(target, token) => outbound::readable(request, target, token),
                _ => outbound::as_sent(request, &body),
            };
            self.keystone
                .send(call, head, as_it_is, &mut trail.backend)
                .await?
        };
        (METRICS.upstream_duration).observe(started.elapsed().as_secs_f64());
        Ok(Unchecked { reply, pending })
    }

    /// Learns from the reply, and makes the decision that has waited for it.
    pub async fn check(
        &self,
        request: &Inbound,
        Unchecked { mut reply, pending }: Unchecked,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Reply, Stop> {
        self.observe(&request.head, &mut reply, memory, trail)
            .await?;
        if let Some(subject) = pending {
            let case = trail.case.as_mut().ok_or(Refusal::Internal)?;
            let mut outcome = subject.decide_by(&mut reply, memory, case).await?;
            // A request that went as it was sent can have a reply with no body, or a compressed one.
            if case.mode == Mode::Audit && outcome == Err(Refusal::OwnerUnknown) {
                let lookup = subject.decide_by_lookup(0, &self.keystone, request, memory, case);
                outcome = Box::pin(lookup).await?;
            }
            case.close(outcome).map_err(Stop::Denied)?;
        }
        Ok(reply)
    }
}
