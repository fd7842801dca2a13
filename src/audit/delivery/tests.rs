use AttemptKind::{OtherWrite, OwnWrite, Read};
use BudgetKind::{FailedAttempts, Rollout};
use Delivery::{Queue, Skip, Wait, WaitBriefly, WaitOrRefuse};
use Outcome::{Changed, Login, Nothing, Own, Refused, Shown, Unknown};
use TokenStatus::{MissingOrInvalid, Unchecked, Valid};
use strum::VariantArray;

use super::*;

const FLAGS: [&str; 6] = [
    "enforced",
    "harmless",
    "dry-run",
    "changes",
    "started",
    "succeeded",
];

/// `flags` has those of [`FLAGS`] that are true.
fn attempt(kind: AttemptKind, token: TokenStatus, outcome: Outcome, flags: &str) -> Attempt {
    Attempt {
        kind,
        outcome,
        token,
        is_enforced: flags.contains("enforced"),
        is_harmless: flags.contains("harmless"),
        is_dry_run: flags.contains("dry-run"),
        records_own_writes: flags.contains("changes"),
        has_start_event: flags.contains("started"),
        has_succeeded: flags.contains("succeeded"),
    }
}

fn every_attempt() -> Vec<Attempt> {
    let mut attempts = Vec::new();
    for bits in 0..1 << FLAGS.len() {
        let set = (0..FLAGS.len()).filter(|bit| bits >> bit & 1 == 1);
        let flags: String = set.map(|bit| FLAGS[bit]).collect();
        for kind in [Read, OwnWrite, OtherWrite, AttemptKind::Login] {
            for token in [Valid, Unchecked, MissingOrInvalid] {
                for &outcome in Outcome::VARIANTS {
                    attempts.push(attempt(kind, token, outcome, &flags));
                }
            }
        }
    }
    attempts
}

#[test]
fn only_a_write_with_a_token_has_a_start_event() {
    #[rustfmt::skip]
    let table = [
        (Read,       Valid,            "enforced",         Skip),
        (OwnWrite,   Valid,            "enforced",         Skip),
        (OwnWrite,   Valid,            "enforced changes", Wait),
        (OtherWrite, Valid,            "enforced",         WaitOrRefuse),
        (OtherWrite, Valid,            "enforced harmless", Wait),
        (OtherWrite, Valid,            "",                 Wait),
        (OtherWrite, Unchecked,        "",                 Wait),
        (OtherWrite, MissingOrInvalid, "",                 Skip),
    ];
    for (kind, token, flags, expected) in table {
        let attempt = attempt(kind, token, Nothing, flags);
        assert_eq!(attempt.start_delivery(), expected, "{attempt:?}");
    }
}

#[test]
fn the_result_event_and_its_budget_follow_from_the_attempt() {
    #[rustfmt::skip]
    let table = [
        (Read,          Valid,            Own,     "enforced succeeded", Skip,         None),
        (Read,          Valid,            Own,     "dry-run succeeded",  Queue,        Some(Rollout)),
        (Read,          MissingOrInvalid, Refused, "enforced",           Skip,         None),
        (Read,          MissingOrInvalid, Nothing, "dry-run succeeded",  Skip,         None),
        (Read,          Unchecked,        Refused, "enforced",           Wait,         Some(FailedAttempts)),
        (Read,          Valid,            Refused, "enforced",           Wait,         Some(FailedAttempts)),
        (Read,          Valid,            Shown,   "enforced succeeded", WaitOrRefuse, None),
        (Read,          MissingOrInvalid, Shown,   "dry-run succeeded",  Wait,         None),
        (Read,          Unchecked,        Unknown, "dry-run succeeded",  Wait,         None),
        (OwnWrite,      Valid,            Own,     "enforced succeeded", Skip,         None),
        (OwnWrite,      Valid,            Nothing, "enforced",           Skip,         None),
        (OwnWrite,      Valid,            Unknown, "enforced",           Queue,        None),
        (OwnWrite,      Valid,            Changed, "enforced succeeded", WaitOrRefuse, None),
        (OwnWrite,      Valid,            Own,     "enforced changes",   Wait,         None),
        (OwnWrite,      Valid,            Nothing, "enforced changes",   Wait,         Some(FailedAttempts)),
        (OtherWrite,    Valid,            Changed, "enforced succeeded", Wait,         None),
        (OtherWrite,    MissingOrInvalid, Changed, "succeeded",          Wait,         None),
        (OtherWrite,    Valid,            Unknown, "",                   Wait,         None),
        (OtherWrite,    MissingOrInvalid, Unknown, "",                   Wait,         Some(FailedAttempts)),
        (AttemptKind::Login, MissingOrInvalid, Login,   "",                   WaitBriefly,        None),
    ];
    for (kind, token, outcome, flags, delivery, budget) in table {
        let attempt = attempt(kind, token, outcome, flags);
        assert_eq!(attempt.result_delivery(), delivery, "{attempt:?}");
        if delivery != Skip {
            assert_eq!(attempt.result_budget(), budget, "{attempt:?}");
        }
    }
}

#[test]
fn every_start_event_is_followed_by_a_result() {
    for attempt in every_attempt() {
        if attempt.has_start_event && attempt.kind != Read {
            assert_ne!(attempt.result_delivery(), Skip, "{attempt:?}");
            assert_eq!(attempt.result_budget(), None, "{attempt:?}");
        }
    }
}

#[test]
fn an_identified_callers_recorded_write_always_has_a_start_event() {
    for attempt in every_attempt() {
        let is_recorded =
            attempt.kind == OtherWrite || (attempt.kind == OwnWrite && attempt.records_own_writes);
        if is_recorded && attempt.token == Valid {
            assert_ne!(attempt.start_delivery(), Skip, "{attempt:?}");
            assert!(!attempt.is_start_budgeted(), "{attempt:?}");
        }
    }
}

#[test]
fn what_keystone_has_shown_or_changed_is_waited_for_and_has_no_budget() {
    for attempt in every_attempt() {
        if matches!(attempt.outcome, Shown | Changed) && matches!(attempt.kind, Read | OtherWrite) {
            assert!(
                matches!(attempt.result_delivery(), Wait | WaitOrRefuse),
                "{attempt:?}"
            );
            assert_eq!(attempt.result_budget(), None, "{attempt:?}");
        }
    }
}

#[test]
fn only_an_enforcing_rule_refuses_and_never_after_a_write_to_another_user() {
    for attempt in every_attempt() {
        if attempt.start_delivery() == WaitOrRefuse {
            assert!(attempt.is_enforced, "{attempt:?}");
        }
        if attempt.result_delivery() == WaitOrRefuse {
            assert!(
                attempt.is_enforced && attempt.kind != OtherWrite,
                "{attempt:?}"
            );
        }
    }
}

#[test]
fn a_strangers_failure_has_no_event_beyond_the_budget() {
    for attempt in every_attempt() {
        let is_stranger = attempt.token == MissingOrInvalid && attempt.kind != OwnWrite;
        let has_failed =
            !attempt.has_succeeded && matches!(attempt.outcome, Refused | Nothing | Unknown);
        if is_stranger && has_failed && !attempt.has_start_event {
            assert_eq!(attempt.start_delivery(), Skip, "{attempt:?}");
            assert_eq!(attempt.result_budget(), Some(FailedAttempts), "{attempt:?}");
        }
    }
}

#[test]
fn a_login_and_a_read_of_ones_own_items_never_wait_for_a_slow_log() {
    for attempt in every_attempt() {
        if attempt.kind == AttemptKind::Login || (attempt.kind == Read && attempt.outcome == Own) {
            assert_eq!(attempt.start_delivery(), Skip, "{attempt:?}");
            assert!(
                matches!(attempt.result_delivery(), Skip | Queue | WaitBriefly),
                "{attempt:?}"
            );
        }
    }
}
