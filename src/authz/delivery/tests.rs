use BudgetKind::{FailedAttempts, Rollout};
use Delivery::{Queue, Skip, Wait, WaitOrRefuse};
use Handling::{DryRun, Enforce, RecordOnly};
use Outcome::{Changed, Login, Nothing, Own, Refused, Shown, Unknown};
use Stage::{BeforeReply, BeforeSend};
use TokenStatus::{Absent, Unchecked, Valid};

use super::*;

/// The stage, the handling, the token, the outcome so far, the other facts that are true, the
/// delivery, and the budget for an event.
type Row = (
    Stage,
    Handling,
    TokenStatus,
    Outcome,
    &'static str,
    Delivery,
    Option<BudgetKind>,
);

#[rustfmt::skip]
const TABLE: &[Row] = &[
    (BeforeSend,  Enforce,    Valid,     Nothing, "",                    Skip,         None),
    (BeforeSend,  Enforce,    Valid,     Nothing, "write own",           Skip,         None),
    (BeforeSend,  Enforce,    Valid,     Nothing, "write others",        WaitOrRefuse, Some(FailedAttempts)),
    (BeforeSend,  Enforce,    Valid,     Nothing, "write others exempt", WaitOrRefuse, None),
    (BeforeSend,  DryRun,     Valid,     Nothing, "write others exempt", Wait,         Some(FailedAttempts)),
    (BeforeSend,  RecordOnly, Unchecked, Nothing, "write others",        Wait,         Some(FailedAttempts)),
    (BeforeSend,  RecordOnly, Absent,    Nothing, "write others",        Skip,         None),
    (BeforeReply, Enforce,    Valid,     Own,     "own worked",          Skip,         None),
    (BeforeReply, DryRun,     Valid,     Own,     "own worked would",    Queue,        Some(Rollout)),
    (BeforeReply, Enforce,    Valid,     Unknown, "write own",           Queue,        None),
    (BeforeReply, Enforce,    Absent,    Refused, "",                    Skip,         None),
    (BeforeReply, DryRun,     Absent,    Nothing, "worked would",        Skip,         None),
    (BeforeReply, Enforce,    Unchecked, Refused, "",                    Wait,         Some(FailedAttempts)),
    (BeforeReply, Enforce,    Valid,     Refused, "",                    Wait,         Some(FailedAttempts)),
    (BeforeReply, Enforce,    Valid,     Shown,   "worked",              WaitOrRefuse, None),
    (BeforeReply, DryRun,     Absent,    Shown,   "worked would",        Wait,         None),
    (BeforeReply, DryRun,     Unchecked, Unknown, "worked would",        Wait,         None),
    (BeforeReply, Enforce,    Valid,     Changed, "write worked",        WaitOrRefuse, None),
    (BeforeReply, Enforce,    Valid,     Changed, "write others worked", Wait,         None),
    (BeforeReply, RecordOnly, Absent,    Changed, "write others worked", Wait,         None),
    (BeforeReply, RecordOnly, Valid,     Unknown, "write others",        Wait,         None),
    (BeforeReply, RecordOnly, Absent,    Unknown, "write others",        Wait,         Some(FailedAttempts)),
    (BeforeSend,  Enforce,    Valid,     Nothing, "write own recorded exempt",
                                                                         Wait,         Some(FailedAttempts)),
    (BeforeReply, Enforce,    Valid,     Own,     "write own recorded",  Wait,         None),
    (BeforeReply, Enforce,    Valid,     Nothing, "write own recorded",  Wait,         Some(FailedAttempts)),
    (BeforeReply, RecordOnly, Absent,    Login,   "",                    Queue,        None),
];

#[test]
fn the_delivery_and_the_budget_follow_from_the_facts() {
    for (index, row) in TABLE.iter().enumerate() {
        let &(stage, handling, token, outcome, words, expected, expected_budget) = row;
        let facts = Facts {
            handling,
            outcome,
            token,
            is_write: words.contains("write"),
            is_write_to_others: words.contains("others"),
            is_own: words.contains("own"),
            is_recorded_own_write: words.contains("recorded"),
            is_exempt: words.contains("exempt"),
            has_worked: words.contains("worked"),
            would_be_enforced: words.contains("would"),
        };
        assert_eq!(delivery(stage, facts), expected, "row {index}");
        if expected != Skip {
            assert_eq!(budget(stage, facts), expected_budget, "row {index}");
        }
    }
}
