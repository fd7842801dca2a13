//! The notes of a verdict. Each names something that a reader could misjudge, although no event is
//! known to be missing.

use std::fmt;

use super::gaps::{Shortfall, write_rules_off};
use crate::policy::RuleName;
use crate::report::time::Span;
use crate::util::enumeration;

/// One `Note` line. It does not make an answer incomplete.
#[derive(Debug)]
pub enum Note {
    /// Rules that only record were off. `between` is `None` if that is throughout.
    RecordingOff {
        rules: Vec<RuleName>,
        between: Option<Span>,
    },
    FewerReplicas(Shortfall),
    /// `count` is `None` if an interval has not ended in the log.
    AttemptsSuppressed {
        user: String,
        count: Option<u64>,
    },
    /// How many of each kind were deleted, such as `2 projects`.
    CascadingDeletions(Vec<String>),
    /// The most users and items that any list held beyond those that its event names.
    ListsCut {
        users: u64,
        items: u64,
    },
    ItemNotNamed(String),
    /// The file with this name has only other programs' lines.
    ForeignFile(String),
    UnrecordedUses,
    FailedLogins,
    OwnReads,
    OwnersWorkIncluded,
    OnlyAboutTheLog,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RecordingOff { rules, between } => {
                write_rules_off(f, rules, *between)?;
                let mut missing = Vec::new();
                if rules.contains(&RuleName::Logins) {
                    missing.push("logins");
                }
                if rules.contains(&RuleName::Changes) {
                    missing.extend(["new users", "role grants", "deleted projects"]);
                }
                write!(
                    f,
                    ", so this log does not show {}.",
                    enumeration(missing, "or")
                )
            }
            Self::FewerReplicas(shortfall) => write!(
                f,
                "{shortfall}. Add {}, unless that was a scale-down. With --replicas {} this is a \
                 gap.",
                shortfall.missing_files(),
                shortfall.expected
            ),
            Self::AttemptsSuppressed { user, count } => {
                match count {
                    Some(count) => write!(f, "{count} more failed attempt(s)")?,
                    None => f.write_str("Further failed attempts")?,
                }
                write!(
                    f,
                    " by {user} went beyond the budget, and were only counted."
                )
            }
            Self::CascadingDeletions(counts) => write!(
                f,
                "The period has deletions of {}. Keystone deletes the credentials and trusts that \
                 depend on those, whoever owns them, and that has no event.",
                enumeration(counts, "and")
            ),
            Self::ListsCut { users, items } => {
                let counts = [(users, "users"), (items, "items")].into_iter();
                let counts = counts.filter(|(count, _)| **count > 0);
                let counts = counts.map(|(count, what)| format!("{count} {what}"));
                write!(
                    f,
                    "A list showed more than its event names. Up to {} are not named.",
                    enumeration(counts, "and")
                )
            }
            Self::ItemNotNamed(id) => write!(f, "No event in this answer names the item {id}."),
            Self::ForeignFile(name) => write!(f, "No line in {name} is from trustgate."),
            Self::UnrecordedUses => f.write_str(
                "S3 requests, SAML assertions and an owner's own reads are not recorded. A TOTP login \
                 does not name its seed.",
            ),
            Self::FailedLogins => f.write_str(
                "Failed logins are not audit events. They are only in the request log, on the \
                 gateway's standard error.",
            ),
            Self::OwnersWorkIncluded => f.write_str(
                "Without --not-client, what an account's real owner did counts as the intruder's. \
                 Check every step before you take it.",
            ),
            Self::OnlyAboutTheLog => f.write_str(
                "Complete is about the log. It does not mean that the cloud is clean.",
            ),
            Self::OwnReads => f.write_str(
                "Reads of a user's own items are not audit events. They are only in the request log, \
                 on the gateway's standard error.",
            ),
        }
    }
}
