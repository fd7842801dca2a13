//! A guarded request whose caller is known, on its way to a decision.

use std::sync::Arc;

use super::{Case, Inbound, Stop, outbound};
use crate::caller::Identity;
use crate::policy::{Grant, Mode, Policy, Resource};
use crate::refusal::Refusal;
use crate::request::token::Token;
use crate::shares::Claim;
use crate::upstream::{Call, Client, Fault, Reply, Resend, as_it_is};

/// Far more than Keystone takes in one request by default, and so can have stored.
const MAX_ITEM_BYTES: usize = 8 * 1024 * 1024;

pub struct Subject {
    /// As it was when the request was matched.
    pub policy: Arc<Policy>,
    pub resource: Resource,
    pub token: Token,
    pub caller: Arc<Identity>,
}

impl Subject {
    pub fn decide(&self, owners: &[String], case: &mut Case) -> Result<Grant, Refusal> {
        case.owner = owners.first().cloned();
        (self.policy).decide(case.rule, &self.resource, &self.caller, owners)
    }

    /// Decides by Keystone's reply for an item.
    pub async fn decide_by(
        &self,
        item: &mut Reply,
        memory: &Claim,
        case: &mut Case,
    ) -> Result<Result<Grant, Refusal>, Fault> {
        let status = item.head.status.as_u16();
        if status >= 400 {
            return Ok(Ok(Grant::KeystoneRefused));
        }
        let body = item.whole(MAX_ITEM_BYTES, Some(memory)).await?;
        let owners = (body.filter(|_| status == 200)).and_then(|body| case.rule.owners_in(body));
        Ok(owners.map_or(Err(Refusal::OwnerUnknown), |owners| {
            self.decide(&owners, case)
        }))
    }

    /// Decides by the item that is `up` segments above, fetched with the caller's token. When
    /// enforcing, Keystone's refusal of that is the answer.
    pub async fn decide_by_lookup(
        &self,
        up: usize,
        keystone: &Client,
        request: &Inbound,
        memory: &Claim,
        case: &mut Case,
    ) -> Result<Result<Grant, Refusal>, Stop> {
        let target = self.resource.target.parent(up);
        let head = |_: &_| outbound::readable(request, &target, &self.token);
        let call = Call {
            client: Some((request.origin.client, memory)),
            resend: Resend::IfUnhealthy,
            ..Call::default()
        };
        let lookup = async {
            let mut item = keystone.send(call, head, as_it_is, &mut None).await?;
            Ok::<_, Fault>((self.decide_by(&mut item, memory, case).await?, item))
        };
        match lookup.await {
            Ok((outcome @ Ok(Grant::KeystoneRefused), item)) if case.mode == Mode::Enforce => {
                case.close(outcome)?;
                let item = item.collect(MAX_ITEM_BYTES, Some(memory)).await?;
                Err(Stop::Answered(item.head, item.body))
            }
            Ok((outcome, _)) => Ok(outcome),
            Err(fault) => {
                case.detail = Some(fault.to_string());
                Ok(Err(Refusal::OwnerUnknown))
            }
        }
    }
}
