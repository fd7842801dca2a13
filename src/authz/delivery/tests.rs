use Delivery::{Queue, Skip, Wait, WaitOrRefuse};
use Handling::{DryRun, Enforce, RecordOnly};
use Outcome::{Changed, Nothing, Own, Refused, Shown, Unknown};
use Stage::{BeforeReply, BeforeSend};

use super::*;

/// The stage, the handling, the outcome so far, the facts that are true, and the delivery.
#[rustfmt::skip]
const TABLE: &[(Stage, Handling, Outcome, &str, Delivery)] = &[
    (BeforeSend,  Enforce,    Nothing, "caller",               Skip),
    (BeforeSend,  Enforce,    Nothing, "caller write own",     Skip),
    (BeforeSend,  Enforce,    Nothing, "caller write",         WaitOrRefuse),
    (BeforeSend,  DryRun,     Nothing, "caller write",         Wait),
    (BeforeSend,  RecordOnly, Nothing, "write",                Wait),
    (BeforeReply, Enforce,    Own,     "caller own",           Skip),
    (BeforeReply, DryRun,     Own,     "caller own rollout",   Queue),
    (BeforeReply, Enforce,    Unknown, "caller write own",     Queue),
    (BeforeReply, Enforce,    Refused, "",                     Skip),
    (BeforeReply, Enforce,    Refused, "caller",               Wait),
    (BeforeReply, Enforce,    Shown,   "caller",               WaitOrRefuse),
    (BeforeReply, DryRun,     Shown,   "rollout",              Wait),
    (BeforeReply, Enforce,    Changed, "caller write",         WaitOrRefuse),
    (BeforeReply, Enforce,    Changed, "caller write started", Wait),
    (BeforeReply, RecordOnly, Refused, "write started",        Wait),
];

#[test]
fn the_delivery_follows_from_the_facts() {
    for (index, &(stage, handling, outcome, words, expected)) in TABLE.iter().enumerate() {
        let facts = Facts {
            handling,
            outcome,
            is_write: words.contains("write"),
            is_own: words.contains("own"),
            has_caller: words.contains("caller"),
            is_for_rollout: words.contains("rollout"),
            has_started: words.contains("started"),
        };
        assert_eq!(delivery(stage, facts), expected, "row {index}");
    }
}
