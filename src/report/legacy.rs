//! Infers what the lines of releases before 0.3.0 do not say. Where that cannot be done, the outcome
//! is `unknown`.

use super::request::Request;
use crate::policy::{Decision, Outcome, Reason};
use crate::request::Rejection;

/// The first release had only this rule, and no field for it.
pub const ONLY_RULE: &str = "trust_list";

/// `error` is the line's field of that name.
pub fn bring_up_to_date(request: &mut Request, error: Option<&str>) {
    let reason = request.reason.parse().ok();
    if reason == Some(Reason::KeystoneRefused) && request.status < 400 {
        request.decision = Some(Decision::WouldDeny);
    }

    let was_held_to_own = matches!(request.decision, Some(Decision::Merge | Decision::Narrow))
        || matches!(reason, Some(Reason::OwnFilter | Reason::Owner));
    let named = request.named();
    let names_only_caller =
        !named.is_empty() && named.iter().all(|id| Some(&**id) == request.caller);
    let is_own = was_held_to_own || names_only_caller;

    request.outcome = by_status(request, error);
    let is_successful_read = request.is_read() && request.outcome == Outcome::Unknown;
    if request.actor.is_some() {
        // `shown` left out the token's own user, who is another to the trustee.
        if request.owner.is_none() && (is_own || is_successful_read) {
            request.owner = request.caller;
        }
        let is_one_item = reason == Some(Reason::Owner) && !request.path.ends_with("OS-EC2");
        if is_successful_read && is_one_item {
            request.outcome = Outcome::Shown;
            request.shown = Some(request.caller.into_iter().collect());
            request.shows_more = request.is_about_trusts();
        }
    } else if is_successful_read && request.shown.is_some() {
        request.outcome = if !request.shown().is_empty() {
            Outcome::Shown
        } else if request.owner.is_some() && request.is_about_trusts() {
            // The `owner` is the trustor, and the caller the trustee.
            Outcome::Own
        } else {
            Outcome::Nothing
        };
    } else if is_own {
        request.outcome = Outcome::Own;
    }
}

fn by_status(request: &Request, error: Option<&str>) -> Outcome {
    if request.decision == Some(Decision::Deny) || error == Some(Rejection::LogFull.reason()) {
        return Outcome::Refused;
    }
    let may_have_been_sent = error != Some(Rejection::NoBackend.reason());
    match request.status {
        200..300 if request.is_head() => Outcome::Nothing,
        200..300 if request.is_read() => Outcome::Unknown,
        200..300 => Outcome::Changed,
        499.. if !request.is_read() && may_have_been_sent => Outcome::Unknown,
        499 => Outcome::Nothing,
        status => Outcome::of_failure(status),
    }
}
