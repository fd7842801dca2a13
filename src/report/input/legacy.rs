//! The migration of logs that earlier releases wrote. It is the only place that knows those
//! releases: it fills in what can be inferred, and names what cannot as an [`Omission`].

use serde_json::{Map, Value, json};

use super::request::Request;
use crate::audit::WriteTarget;
use crate::policy::{AllowReason, Decision, Mode, Outcome, Reason, RuleName};
use crate::request::{Method, Rejection};
use crate::telemetry::{AuditEvent, Concerns, Count, EventKind};

/// The first release had only this rule, and no field for it.
const ONLY_RULE: RuleName = RuleName::TrustList;

/// Something that a part of a log cannot tell.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Omission {
    #[error(
        "Some lines have no numbers, as before release 0.3.0, so lost events cannot be detected"
    )]
    SequenceNumbers,
    #[error(
        "A release before 0.6.0 ran in the period. Its events lack the field sensitive, WebSSO \
         logins, which accounts were enabled, and some failed writes that took effect"
    )]
    Actions,
}

/// Returns whether `line` would have a sequence number if today's release had written it.
pub fn lacks_its_number(line: &AuditEvent) -> bool {
    match (line.kind, line.outcome) {
        (EventKind::Request, Some(outcome)) => outcome.took_effect(),
        (EventKind::Request, None) => line.decision.is_some(),
        _ => true,
    }
}

/// Returns whether `event` shows that its run logs `action`, and the facts that go with it.
pub fn shows_actions_are_logged(event: &AuditEvent) -> bool {
    let Some(version) = &event.version else {
        return false;
    };
    let mut numbers = version.split('.').map(|number| number.parse::<u32>().ok());
    let (major, minor) = (numbers.next().flatten(), numbers.next().flatten());
    major.zip(minor) >= Some((0, 6))
}

/// Adds each rule that the release did not have to a logged policy, as a rule that is off.
pub fn migrate_policy(rules: &mut Map<String, Value>) {
    for rule in RuleName::all() {
        rules
            .entry(rule.to_string())
            .or_insert(json!({"mode": Mode::Off}));
    }
}

/// Marks the ordinary line that release 0.5.0 wrote for an unidentified caller's request which
/// Keystone failed to answer, once the shared budget had run out.
pub fn migrate_line(line: &mut AuditEvent) {
    let has_failed = line.status.is_some_and(|status| status.0 >= 400);
    let is_anonymous_line = line.seq.is_none() && line.caller.is_none();
    if is_anonymous_line && line.outcome == Some(Outcome::Unknown) && has_failed {
        line.suppressed = Some(true);
    }
}

/// Returns the request of `event`, with whatever its release did not log filled in.
pub fn migrate_request(event: AuditEvent, is_in_period: bool) -> Request {
    let mut request = Request {
        is_in_period,
        method: Method::parse(event.method.as_deref().unwrap_or_default()),
        rule: event.rule.unwrap_or(ONLY_RULE),
        outcome: event.outcome.unwrap_or(Outcome::Unknown),
        event,
    };
    let event = &mut request.event;
    // The API's own success has the outcome `nothing` only if its reply was inspected.
    let is_success = event
        .status
        .is_some_and(|status| (200..300).contains(&status.0));
    if is_success && event.outcome == Some(Outcome::Nothing) && event.shown.is_none() {
        event.outside_api = Some(true);
    }
    if request.event.outcome.is_none() {
        infer_outcome(&mut request);
    }
    if request.method.is_write() && !request.is_login() && request.event.concerns.is_none() {
        infer_write(&mut request);
    }
    request
}

/// Sets the fields of a write that releases before 0.6.0 did not log.
fn infer_write(request: &mut Request) {
    let is_other_rules = |rule: RuleName| !rule.is_record_only() && request.is_guarded_by(rule);
    let is_only_recorded =
        request.rule == RuleName::Changes && !RuleName::all().any(is_other_rules);
    let write = WriteTarget::of(request.method, request.path().as_bytes());
    let event = &mut request.event;
    if let Some(write) = write {
        event.action = Some(write.action.into());
        if !write.targets.is_empty() {
            let targets = write.targets.into_iter();
            event.targets = Some(targets.map(|(kind, id)| (kind.into(), id.into())).collect());
        }
    }
    // An ambiguous target has no `item_type`, and the reply that names a new owner can be missing.
    let has_no_owner = match event.item_type.as_deref() {
        None => false,
        Some("user" | "trust") => !request.outcome.took_effect(),
        Some(_) => true,
    };
    event.concerns = Some(if event.owner.is_some() {
        Concerns::Owner
    } else if is_only_recorded && has_no_owner {
        Concerns::Nobody
    } else {
        Concerns::Anyone
    });
    let is_callers_own =
        event.caller.is_some() && event.caller.as_deref() == event.owner.as_deref();
    if is_only_recorded && is_callers_own && event.caller_name.is_none() {
        event.caller_from_path = Some(true);
    }
}

/// Sets the outcome, which releases before 0.3.0 did not log, and corrects the other fields. Where
/// that is not possible, the outcome is `unknown`.
fn infer_outcome(request: &mut Request) {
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
