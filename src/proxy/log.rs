//! Turns what became of a request into its log line.

use std::time::Instant;

use super::downstream::{Arrival, client_of, request_line};
use super::relay::Sent;
use crate::gate::{Case, Stop, Trail};
use crate::reply::new_request_id;
use crate::request::Refusal;
use crate::request::head::RequestLine;
use crate::request::path;
use crate::telemetry::{Access, Room};

/// nginx's status for a client that left before its reply.
const NO_REPLY: u16 = 499;

pub fn record(
    arrival: &Arrival,
    trail: &Trail,
    stop: Option<&Stop>,
    sent: Option<&Sent>,
    started: Instant,
) {
    let RequestLine { method, target } = match arrival {
        // What did not parse could be anything, a secret included.
        Err(rejected) if rejected.refusal == Refusal::Malformed => RequestLine::default(),
        _ => request_line(arrival),
    };
    let case = trail.case.as_ref();
    let caller = case.and_then(|case| case.caller.as_ref());
    let decision = case.and_then(|case| case.decision);
    let detail = match stop {
        Some(Stop::Failed(fault)) => Some(fault.to_string()),
        _ => case.and_then(|case| case.detail.clone()),
    };
    let request_id = sent.and_then(|sent| sent.request_id.as_ref()?.to_str().ok());
    // A write that Keystone has refused was only a try, and anybody can make those.
    let was_refused = sent.is_some_and(|sent| sent.status.is_client_error());
    let is_reserved = !was_refused && case.is_some_and(|case| case.room.is_some());
    let actor = caller.and_then(|caller| caller.actor());
    let is_of_note = actor.is_some() || caller.and(case).is_some_and(|case| !case.is_held);
    let spare_room = (is_of_note && !is_reserved).then(Room::spare).flatten();
    let is_success = sent.is_some_and(|sent| sent.status.is_success());
    Access {
        client: client_of(arrival),
        method,
        path: path::encoded(target),
        status: sent.map_or(NO_REPLY, |sent| sent.status.as_u16()),
        duration: started.elapsed(),
        request_id: request_id.map_or_else(|| new_request_id().into(), Into::into),
        backend: trail.backend.as_ref().map(|backend| backend.name.as_str()),
        rule: case.map(|case| case.rule.name.into()),
        owner: case.and_then(|case| case.owner()),
        caller: caller.map(|caller| caller.user_id.as_str()),
        caller_name: caller.and_then(|caller| caller.name.as_deref()),
        actor,
        trust_id: actor.and(caller).and_then(|caller| caller.trust_id()),
        shown: case.and_then(|case| case.shown.as_ref().filter(|_| is_success)),
        change: case.and_then(Case::change),
        has_room: is_reserved || spare_room.is_some(),
        audit_id: caller.and_then(|caller| caller.audit_id.as_deref()),
        filters: case.and_then(|case| Some(case.resource.as_ref()?.target.filters())),
        decision: decision.map(|decision| decision.outcome),
        reason: decision.map(|decision| decision.reason),
        error: stop.and_then(|stop| stop.error(trail)),
        detail,
    }
    .record();
}
