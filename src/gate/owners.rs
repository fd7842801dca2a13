//! Finds in Keystone's replies whose items a request touches.

use http::{Method, StatusCode};

use super::case::Outcome;
use super::outbound::Checked;
use super::{Case, Gate, Inbound, Stop};
use crate::policy::{Grant, Item, Owners, TRUST, others, shown_in};
use crate::request::Refusal;
use crate::request::target::Target;
use crate::shares::Claim;
use crate::upstream::{Call, Fault, Reply, Resend, Sender};

/// Far more than Keystone takes in one request by default, and so can have stored.
const MAX_ITEM_BYTES: usize = 8 * 1024 * 1024;
/// A longer list streams, and its log line cannot say whose items it held.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;

impl Gate {
    /// Notes the owners of the item that is `up` segments above, or else closes the case.
    pub(super) async fn look_up(
        &self,
        up: usize,
        request: &Inbound,
        memory: &Claim,
        case: &mut Case,
    ) -> Result<(), Stop> {
        let target = case
            .resource
            .as_ref()
            .ok_or(Refusal::Internal)?
            .target
            .parent(up);
        let outcome = match self.fetch(target, request, memory, case).await {
            Ok(reply) if reply.head.status.as_u16() >= 400 => Outcome::Hidden(reply),
            Ok(reply) if note_owners(&case.rule.item, &reply, case) => return Ok(()),
            Ok(_) => Outcome::Refused(Refusal::OwnerUnknown),
            Err(fault) => {
                case.detail = Some(fault.to_string());
                Outcome::Refused(Refusal::OwnerUnknown)
            }
        };
        case.close(outcome)
    }

    /// Makes the decision that has waited for the reply.
    pub(super) async fn decide_by(
        &self,
        reply: &mut Reply,
        is_whole: bool,
        request: &Inbound,
        memory: &Claim,
        case: &mut Case,
    ) -> Result<(), Stop> {
        if reply.head.status.as_u16() >= 400 {
            return case.close(Outcome::Granted(Grant::KeystoneRefused));
        }
        reply.buffer_body(MAX_ITEM_BYTES, memory).await?;
        if !note_owners(&case.rule.item, reply, case) {
            if is_whole {
                return case.close(Outcome::Refused(Refusal::OwnerUnknown));
            }
            self.look_up(0, request, memory, case).await?;
        }
        case.open_route().map_or(Ok(()), |_| case.decide())
    }

    /// A new EC2 key that names a trust is a way into the account of that trust's trustor.
    pub(super) async fn name_trustor(&self, request: &Inbound, memory: &Claim, case: &mut Case) {
        if let (Some(resource), Some(trust_id)) = (&case.resource, case.foreign_trust())
            && case.owner().is_none()
            && let target = Target::under(resource.prefix(), ["v3", "OS-TRUST", "trusts", trust_id])
            && let Ok(reply) = self.fetch(target, request, memory, case).await
        {
            note_owners(&TRUST, &reply, case);
        }
    }

    /// With the caller's token.
    async fn fetch(
        &self,
        target: Target,
        request: &Inbound,
        memory: &Claim,
        case: &Case,
    ) -> Result<Reply, Fault> {
        let checked = Checked {
            method: &Method::GET,
            target,
            token: case.token.clone().ok_or(Fault::Unwritable)?,
            is_read: true,
        };
        let call = Call {
            sender: Sender::Client {
                address: request.origin.client,
                memory,
            },
            resend: Resend::IfUnhealthy,
            ..Call::default()
        };
        let head = |_: &_| checked.head(request, &checked.target, b"");
        let mut reply = self.keystone.send(call, head).await?;
        reply
            .buffer_body(MAX_ITEM_BYTES, memory)
            .await?
            .ok_or(Fault::TooLarge)?;
        Ok(reply)
    }
}

/// Tells whether they could be read.
fn note_owners(item: &Item, reply: &Reply, case: &mut Case) -> bool {
    let is_item = reply.head.status == StatusCode::OK
        && reply.rest.is_none()
        && reply.body.len() <= MAX_ITEM_BYTES;
    let owners = is_item.then(|| item.owners_in(&reply.body)).flatten();
    owners.map(|owners| case.owners = owners).is_some()
}

/// Notes whose items a successful reply is about to show.
pub async fn note_shown(
    reply: &mut Reply,
    request: &Inbound,
    memory: &Claim,
    case: &mut Case,
) -> Result<(), Stop> {
    let route = case.resource.as_ref().map(|resource| resource.route);
    let is_part = route.is_some_and(|route| matches!(route.owners, Owners::InLookup(1..)));
    if request.head.method.as_str().eq_ignore_ascii_case("HEAD") {
        case.shown = Some([].into());
    } else if is_part && !case.owners.is_empty() {
        // A trust's roles do not name its parties.
        case.shown = Some(
            others(case.owners.clone(), case.caller_id())
                .into_iter()
                .collect(),
        );
    } else if reply.buffer_body(MAX_LIST_BYTES, memory).await?.is_some() {
        let (body, caller) = (
            std::mem::take(&mut reply.body),
            case.caller_id().map(String::from),
        );
        let read = memory.off_thread(move || (shown_in(&body, caller.as_deref()), body));
        (case.shown, reply.body) = read.await?.ok_or(Refusal::Internal)?;
    }
    Ok(())
}
