//! Inference of the fields that releases before 0.3.0 did not log. Where that is not possible, the
//! outcome is `unknown`.

use super::request::Request;
use crate::policy::{AllowReason, Decision, Outcome, Reason, RuleName};
use crate::request::{Method, Rejection};
use crate::telemetry::Count;

/// The first release had only this rule, and no field for it.
pub const ONLY_RULE: RuleName = RuleName::TrustList;

/// Sets the outcome of a request whose event has none, and corrects its other fields.
pub fn upgrade(request: &mut Request) {
    let reason = request.reason();
    if reason == Some(Reason::Allowed(AllowReason::KeystoneRefused)) && request.succeeded() {
        request.event.decision = Some(Decision::WouldDeny);
    }

    let was_scoped_to_caller = matches!(
        request.event.decision,
        Some(Decision::Merge | Decision::Narrow)
    ) || matches!(
        reason,
        Some(Reason::Allowed(AllowReason::OwnFilter) | Reason::Allowed(AllowReason::Owner))
    );
    let targeted = request.targeted_users();
    let targets_only_caller =
        !targeted.is_empty() && targeted.iter().all(|id| Some(&**id) == request.caller());
    let is_own = was_scoped_to_caller || targets_only_caller;

    request.outcome = outcome_by_status(request);
    let is_successful_read = request.is_read() && request.outcome == Outcome::Unknown;
    if request.actor().is_some() {
        // `shown` left out the token's own user, who is another user to the trustee.
        if request.event.owner.is_none() && (is_own || is_successful_read) {
            request.event.owner = request.event.caller.clone();
        }
        let is_one_item = reason == Some(Reason::Allowed(AllowReason::Owner))
            && !request.path().ends_with("OS-EC2");
        if is_successful_read && is_one_item {
            // A trust has a second party, whom the event does not name.
            let owners = if request.has_second_owner() { 2 } else { 1 };
            request.outcome = Outcome::Shown;
            request.event.shown = Some(request.event.caller.iter().cloned().collect());
            request.event.shown_count = Some(Count(owners));
        }
    } else if is_successful_read && request.event.shown.is_some() {
        request.outcome = if !request.shown().is_empty() {
            Outcome::Shown
        } else if request.event.owner.is_some() && request.has_second_owner() {
            // The `owner` is the trustor, and the caller is the trustee.
            Outcome::Own
        } else {
            Outcome::Nothing
        };
    } else if is_own {
        request.outcome = Outcome::Own;
    }
}

fn outcome_by_status(request: &Request) -> Outcome {
    let event = &request.event;
    let error = event.error.as_deref();
    if event.decision == Some(Decision::Deny) || error == Some(Rejection::LogFull.reason()) {
        return Outcome::Refused;
    }
    let may_have_been_sent = error != Some(Rejection::NoBackend.reason());
    let status = event.status.and_then(|status| status.0.try_into().ok());
    match status.unwrap_or(u16::MAX) {
        200..300 if request.method == Method::Head => Outcome::Nothing,
        200..300 if request.is_read() => Outcome::Unknown,
        200..300 => Outcome::Changed,
        499.. if !request.is_read() && may_have_been_sent => Outcome::Unknown,
        499 => Outcome::Nothing,
        status => Outcome::of_failure(status),
    }
}
