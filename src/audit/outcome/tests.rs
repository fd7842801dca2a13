use Operation::{Get, HeadOrOptions as Head, Write};
use Progress::{LookupRefused, NotSent, Replied, RepliedOutsideApi, Sent};

use super::*;

/// The operation, the target's owner, the progress, the owner in the reply, and the outcome without
/// and with a rejection.
type Row = (
    Operation,
    &'static str,
    Progress,
    &'static str,
    &'static str,
);

#[rustfmt::skip]
const TABLE: &[Row] = &[
    (Get,   "?",     NotSent,            "-",     "nothing refused"),
    (Get,   "?",     LookupRefused(403), "-",     "refused refused"),
    (Get,   "other", Replied(404),       "-",     "nothing refused"),
    (Get,   "other", Replied(200),       "other", "shown refused"),
    (Get,   "other", Replied(200),       "own",   "nothing refused"),
    (Get,   "?",     Replied(200),       "own",   "own refused"),
    (Head,  "?",     Replied(200),       "own",   "nothing refused"),
    (Get,   "own",   Replied(200),       "?",     "unknown refused"),
    (Get,   "own",   Replied(403),       "-",     "refused refused"),
    (Get,   "own",   Replied(500),       "-",     "own refused"),
    (Get,   "?",     RepliedOutsideApi,  "?",     "nothing refused"),
    (Write, "other", RepliedOutsideApi,  "-",     "nothing nothing"),
    (Write, "other", NotSent,            "-",     "nothing refused"),
    (Write, "?",     LookupRefused(500), "-",     "nothing nothing"),
    (Write, "own",   Sent,               "-",     "unknown unknown"),
    (Write, "other", Replied(500),       "-",     "unknown unknown"),
    (Write, "other", Replied(403),       "-",     "refused refused"),
    (Write, "?",     Replied(204),       "-",     "changed changed"),
    (Write, "own",   Replied(201),       "-",     "own own"),
    (Write, "own",   Replied(400),       "-",     "nothing nothing"),
    (Write, "own",   Replied(500),       "-",     "unknown unknown"),
    (Write, "own",   Replied(200),       "other", "changed changed"),
    (Write, "own",   Replied(200),       "?",     "unknown unknown"),
];

fn ownership(name: &str) -> Option<Ownership> {
    match name {
        "-" => None,
        "?" => Some(Ownership::Unknown),
        "own" => Some(Ownership::Own),
        other => Some(Ownership::Others([other.to_owned()].into())),
    }
}

#[test]
fn the_outcome_follows_from_the_facts() {
    for (index, &(operation, target, progress, reply_items, expected)) in TABLE.iter().enumerate() {
        let [usual, if_rejected] = [false, true].map(|is_rejected| {
            let effect = Effect {
                operation,
                has_caller: true,
                target: ownership(target).unwrap(),
                progress,
                reply_items: ownership(reply_items),
                is_reply_inconclusive: false,
                is_rejected,
            };
            effect.outcome()
        });
        assert_eq!(format!("{usual} {if_rejected}"), expected, "row {index}");
    }
}
