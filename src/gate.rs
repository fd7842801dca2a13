//! The only way for a client's request to Keystone: [`Gate::send`] takes a [`Permit`], which only
//! [`Gate::screen`] and then [`Gate::judge`] can make. The only way back is [`Gate::check`].

mod case;
mod inbound;
mod observe;
mod order;
mod outbound;
mod owners;
mod stop;
mod trail;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use http::StatusCode;

pub use case::Case;
pub use inbound::Inbound;
pub use stop::Stop;
pub use trail::Trail;

use crate::config::Config;
use crate::identity::Identities;
use crate::keystone::{Unidentified, own_list};
use crate::policy::{Change, Mode, Owners, Policy};
use crate::request::Refusal;
use crate::request::token::Token;
use crate::shares::Claim;
use crate::telemetry::METRICS;
use crate::upstream::{Call, Reply, Sender, Upstream};
use case::Outcome;
use order::Order;

pub struct Gate {
    policy: ArcSwap<Policy>,
    identities: Arc<Identities>,
    keystone: Arc<Upstream>,
    learns: bool,
}

/// Proof that nothing in a request's head stops it.
pub struct Screened<'a>(&'a Inbound);

/// Proof that a request was judged, and what may be sent for it.
pub struct Permit<'a> {
    request: &'a Inbound,
    order: Order,
    body: Vec<u8>,
}

/// Keystone's reply, which no client may have before its check.
pub struct Unchecked {
    reply: Reply,
    /// Nothing in the request let Keystone leave out the body, or a part of it.
    is_whole: bool,
}

impl Gate {
    pub fn new(config: &Config, identities: Arc<Identities>, keystone: Arc<Upstream>) -> Self {
        announce(&config.policy);
        Self {
            policy: ArcSwap::from_pointee(config.policy.clone()),
            identities,
            keystone,
            learns: config.cache.learn_from_logins,
        }
    }

    pub fn set_policy(&self, policy: Policy) {
        announce(&policy);
        self.policy.store(Arc::new(policy));
    }

    /// Decides all that a head can, so that no refused body is invited.
    pub async fn screen<'a>(
        &self,
        request: &'a Inbound,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Screened<'a>, Stop> {
        let policy = self.policy.load();
        let Some(guarded) = policy.guard(request.head.method.as_str(), &request.target) else {
            return Ok(Screened(request));
        };
        let policy = Guard::into_inner(policy);
        let case = trail
            .case
            .insert(Case::new(policy, guarded.rule, guarded.mode));
        match guarded.resource {
            Ok(resource) => case.resource = Some(resource),
            Err(refusal) => case.close(Outcome::Refused(refusal))?,
        }
        if let Err(refusal) = self.identify(request, case).await {
            case.close(Outcome::Refused(refusal))?;
        }
        match (case.open_route().map(|route| route.owners), &case.resource) {
            (Some(Owners::InPath(up)), Some(resource)) => {
                case.owners.extend(resource.target.segment(up))
            }
            // Boxed here and below, so that a rare and large future is not part of every request's.
            (Some(Owners::InLookup(up)), _) => {
                Box::pin(self.look_up(up, request, memory, case)).await?
            }
            _ => {}
        }
        if let Some(route) = case
            .open_route()
            .filter(|route| route.owners != Owners::InReply)
        {
            match route.change {
                Change::InBody(_) => return Ok(Screened(request)),
                Change::Always(kind) => case.write.kind = kind,
                Change::Nothing => {}
            }
            case.decide()?;
        }
        Ok(Screened(request))
    }

    async fn identify(&self, request: &Inbound, case: &mut Case) -> Result<(), Refusal> {
        let token = case.token.insert(Token::of_caller(&request.head.headers)?);
        let answer = self.identities.identify(token, request.origin.client).await;
        if let Err(Unidentified::Failed(failure)) = &answer {
            case.detail = Some(failure.to_string());
        }
        case.caller = Some(answer.map_err(|reason| reason.refusal())?);
        Ok(())
    }

    /// Makes the decision that has waited for the whole `body`, and settles what is sent.
    pub fn judge<'a>(
        &self,
        Screened(request): Screened<'a>,
        mut body: Vec<u8>,
        trail: &mut Trail,
    ) -> Result<Permit<'a>, Stop> {
        let mut order = Order::AsSent;
        if let Some(case) = &mut trail.case {
            if let Some(Change::InBody(read)) = case.open_route().map(|route| route.change) {
                match read(&body).map(|write| case.write = write) {
                    Some(()) => case.decide()?,
                    None => case.close(Outcome::Refused(Refusal::AmbiguousBody))?,
                }
            }
            order = Order::of(case, request)?;
            if request.is_read() && matches!(order, Order::Checked(_) | Order::OwnList(..)) {
                // It was not checked, and a read has no use for it.
                body.clear();
            } else if !request.is_read() && case.owner() != case.caller_id() {
                case.reserve_room()?;
            }
        }
        Ok(Permit {
            request,
            order,
            body,
        })
    }

    /// Gives the reply once it has begun.
    pub async fn send(
        &self,
        permit: &Permit<'_>,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Unchecked, Stop> {
        let (request, order, body) = (permit.request, &permit.order, &permit.body);
        let started = Instant::now();
        let call = Call {
            sender: Sender::Client {
                address: request.origin.client,
                memory,
            },
            body,
            resend: outbound::resend(request, order.method(request)),
            avoided: &[],
        };
        let head = || match order {
            Order::AsSent => outbound::as_sent(request, body),
            Order::Uncompressed => outbound::as_sent(request, body).map(outbound::uncompressed),
            Order::Checked(checked) | Order::OwnList(checked, _) => {
                checked.head(request, &checked.target, body)
            }
        };
        let reply = if let Order::OwnList(checked, user_id) = order {
            let head = |target: &_| checked.head(request, target, b"");
            let merged =
                own_list::fetch(&self.keystone, call, memory, head, &checked.target, user_id);
            Box::pin(merged).await?
        } else {
            let head = |backend: &Arc<crate::upstream::Backend>| {
                trail.backend = Some(backend.clone());
                head()
            };
            self.keystone.ask(call, head, Ok).await?
        };
        (METRICS.upstream_duration).observe(started.elapsed().as_secs_f64());
        let is_whole = matches!(order, Order::Checked(_));
        Ok(Unchecked { reply, is_whole })
    }

    /// Learns from the reply, makes the decision that has waited for it, and notes what it shows.
    pub async fn check(
        &self,
        request: &Inbound,
        Unchecked {
            mut reply,
            is_whole,
        }: Unchecked,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<Reply, Stop> {
        self.observe(&request.head, &mut reply, memory, trail)
            .await?;
        let Some(case) = &mut trail.case else {
            return Ok(reply);
        };
        if case.open_route().is_some() {
            Box::pin(self.decide_by(&mut reply, is_whole, request, memory, case)).await?;
        }
        if !case.is_held && case.rule.shows_items && reply.head.status.is_success() {
            Box::pin(owners::note_shown(&mut reply, request, memory, case)).await?;
            if case.shown.as_ref().is_none_or(|users| !users.is_empty()) {
                case.reserve_room()?;
            }
        } else if reply.head.status == StatusCode::CREATED {
            Box::pin(self.name_trustor(request, memory, case)).await;
        }
        Ok(reply)
    }
}

/// A record is only as good as the knowledge of which rules were making it.
fn announce(policy: &Policy) {
    let rules = serde_json::to_vec(&policy.in_force()).unwrap_or_default();
    tracing::info!(is_kept = true, rules = &rules[..], "rules in force");
    for (rule, settings) in policy.in_force() {
        let rule: &str = rule.into();
        for mode in [Mode::Off, Mode::Audit, Mode::Enforce] {
            let gauge = METRICS.rule_mode.with_label_values(&[rule, mode.into()]);
            gauge.set((mode == settings.mode).into());
        }
    }
}
