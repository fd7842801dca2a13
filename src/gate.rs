//! The only way for a client's request to Keystone: [`Gate::send`] takes a [`Permit`], which only
//! [`Gate::judge`] can make.

mod inbound;
mod observe;
mod outbound;
mod stop;
mod trail;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use http::Method;

pub use inbound::Inbound;
pub use stop::Stop;
pub use trail::{Case, Trail};

use crate::caller::Identity;
use crate::config::Config;
use crate::identity::Identities;
use crate::keystone::{Call, Client, Reply, Unidentified, own_list};
use crate::policy::{Decision, Grant, Mode, Policy};
use crate::refusal::Refusal;
use crate::request::head::Framing;
use crate::request::target::{self, ListTarget};
use crate::request::token::Token;
use crate::shares::Claim;
use crate::telemetry::METRICS;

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
}

enum Order {
    AsSent,
    /// What the policy checked, in the request's place.
    Checked(ListTarget, Token),
    /// The caller's own trusts.
    OwnList(ListTarget, Token, Arc<Identity>),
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
        trail: &mut Trail,
    ) -> Result<Permit<'a>, Stop> {
        let permit = |order| Ok(Permit { request, order });
        let method = request.head.method.as_str();
        let Some(target) = target::classify(method, &request.target).transpose() else {
            return permit(Order::AsSent);
        };
        let case = trail.case.insert(Case::default());
        let identified = self.identify(request, target, case).await;
        let policy = self.policy.load();
        let outcome = identified.and_then(|(target, token, caller)| {
            Ok(match policy.decide(&caller, &target)? {
                Grant::OwnList => (Grant::OwnList, Order::OwnList(target, token, caller)),
                grant => (grant, Order::Checked(target, token)),
            })
        });
        let grant = outcome.as_ref().map(|(grant, _)| *grant).map_err(|r| *r);
        let decision = case.decision.insert(Decision::new(grant, policy.mode));
        METRICS.record_decision(decision.outcome, decision.reason);
        match outcome {
            _ if policy.mode == Mode::Audit => permit(Order::AsSent),
            Ok((_, order)) => permit(order),
            Err(refusal) => Err(Stop::Denied(refusal)),
        }
    }

    async fn identify(
        &self,
        request: &Inbound,
        target: Result<ListTarget, Refusal>,
        case: &mut Case,
    ) -> Result<(ListTarget, Token, Arc<Identity>), Refusal> {
        let target = case.target.insert(target?).clone();
        let token = Token::of_caller(&request.head.headers)?;
        let answer = self.identities.identify(&token, request.origin.client);
        let caller = answer.await.map_err(|reason| {
            if let Unidentified::Failed(fault) = &reason {
                case.fault = Some(fault.clone());
            }
            reason.refusal()
        })?;
        Ok((target, token, case.caller.insert(caller).clone()))
    }

    /// Sends the request with its whole `body`, and gives the reply once it has begun.
    pub async fn send(
        &self,
        Permit { request, order }: Permit<'_>,
        body: Vec<u8>,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Reply, Stop> {
        let (started, client) = (Instant::now(), request.origin.client);
        let has_body = request.framing != Framing::Length(0);
        let call = |method, body| Call::of_client(client, method, has_body.then_some(body), memory);
        let mut reply = match order {
            Order::AsSent => {
                let call = call(&request.head.method, &body[..]);
                let head = |_: &_| outbound::as_sent(request, &body);
                self.keystone.send(call, head, &mut trail.backend).await?
            }
            Order::Checked(target, token) => {
                let call = call(&Method::GET, &[][..]);
                let head = |_: &_| outbound::checked(request, &target, &token);
                self.keystone.send(call, head, &mut trail.backend).await?
            }
            Order::OwnList(target, token, caller) => {
                let head = |target: &_| outbound::readable(request, target, &token);
                let user_id = &caller.user_id;
                // Boxed, so that a rare and large future is not part of every request's.
                let list = own_list::fetch(&self.keystone, client, memory, head, &target, user_id);
                Box::pin(list).await?
            }
        };
        (METRICS.upstream_duration).observe(started.elapsed().as_secs_f64());
        self.observe(&request.head, &mut reply, memory, trail)
            .await?;
        Ok(reply)
    }
}
