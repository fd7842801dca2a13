//! The reasons why an answer can be incomplete, and their wording.

use std::fmt;

use jiff::Timestamp;

use crate::policy::RuleName;
use crate::report::input::legacy::Omission;
use crate::report::time::{Span, exact};
use crate::util::enumeration;

/// A reason why events may be missing from a report.
#[derive(Debug)]
pub enum CoverageGap {
    /// `between` is `None` if they were off throughout. `others` are the rules that were on.
    RulesOff {
        rules: Vec<RuleName>,
        between: Option<Span>,
        others: Vec<RuleName>,
    },
    /// `rule` guards a route of the rule that it `needs`, which was off.
    RouteNotRecorded {
        rule: RuleName,
        needs: RuleName,
        between: Span,
    },
    RulesUnknown {
        rules: Vec<RuleName>,
        between: Span,
    },
    /// The rule that was asked about was not in audit mode, or none was.
    NotInAuditMode(Option<RuleName>),
    Omitted(Omission),
    PeriodBeyondLog {
        available: Span,
    },
    NothingCovered,
    StartMissing {
        replica: String,
        count: u64,
        before: Timestamp,
    },
    EventsMissing {
        replica: String,
        count: u64,
        between: Span,
        /// Why the gateway dropped them, if it did.
        cause: Option<String>,
    },
    TooFewReplicas(Shortfall),
    Crash {
        replica: String,
        between: Span,
    },
    /// A run has neither a stop nor a successor, although the log goes on for a long time.
    EndMissing {
        replica: String,
        last: Timestamp,
    },
    NotYetCovered {
        replica: String,
        last: Timestamp,
    },
    /// A part of a file could not be read. The text names the file and the lines.
    Unreadable(String),
    UserNotFound {
        text: String,
        search: Search,
    },
    /// A trace starts at this id, which neither an event nor Keystone has confirmed.
    AccountUnknown(String),
    UnnamedUsersOmitted {
        name: String,
        ids: Vec<String>,
        search: Search,
    },
    UnknownCallersOmitted,
    /// Requests of unidentified callers were only counted. `count` is `None` if an interval has not
    /// ended in the log.
    SharedBudgetSpent {
        count: Option<u64>,
    },
}

/// A time in which too few replicas have events.
#[derive(Debug)]
pub struct Shortfall {
    pub found: usize,
    pub expected: usize,
    pub between: Span,
    /// A replica that is missing, if the log has it before or after that time.
    pub replica: Option<String>,
}

/// Whether Keystone was asked for a user.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Search {
    NotAsked,
    Failed,
    Done,
}

impl Shortfall {
    /// Returns the files that would fill it.
    pub fn missing_files(&self) -> String {
        match &self.replica {
            Some(replica) => format!("{replica}'s missing files"),
            None => "the other replicas' files".into(),
        }
    }
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            found,
            expected,
            between,
            ..
        } = self;
        match found {
            0 => write!(f, "No replica logged anything {between}"),
            1 => write!(f, "Only 1 of {expected} replicas has events {between}"),
            _ => write!(
                f,
                "Only {found} of {expected} replicas have events {between}"
            ),
        }
    }
}

impl CoverageGap {
    /// Returns the word that starts its line.
    pub fn label(&self) -> &'static str {
        match self {
            Self::RulesOff { .. } | Self::RouteNotRecorded { .. } | Self::NotInAuditMode(_) => {
                "Not recorded"
            }
            Self::RulesUnknown { .. }
            | Self::Omitted(_)
            | Self::UserNotFound { .. }
            | Self::AccountUnknown(_) => "Not verified",
            Self::PeriodBeyondLog { .. } | Self::NothingCovered | Self::NotYetCovered { .. } => {
                "Not covered"
            }
            Self::Unreadable(_) => "Unreadable",
            Self::UnnamedUsersOmitted { .. } | Self::UnknownCallersOmitted => "Left out",
            _ => "Gap",
        }
    }
}

/// States the problem, and then its remedy.
impl fmt::Display for CoverageGap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RulesOff {
                rules,
                between,
                others,
            } => {
                write_rules_off(f, rules, *between)?;
                if others.is_empty() {
                    return f.write_str(
                        ". A rule that is off records nothing, so turn it on for next time.",
                    );
                }
                let others: Vec<&str> = others.iter().map(Into::into).collect();
                write!(
                    f,
                    ". To ask only about the rest, add --rule {}.",
                    others.join(",")
                )
            }
            Self::RouteNotRecorded {
                rule,
                needs,
                between,
            } => write!(
                f,
                "{rule} shares a route with {needs}, which was off {between}. Turn on {needs} or \
                 changes, so that it is recorded."
            ),
            Self::RulesUnknown { rules, between } => write!(
                f,
                "The log does not show the mode of {} {between}. Add the missing files, or ask \
                 about another period.",
                enumeration(rules, "and")
            ),
            Self::NotInAuditMode(Some(rule)) => write!(
                f,
                "The log does not show {rule} in audit mode. Set its mode to \"audit\", and let it \
                 run for a while."
            ),
            Self::NotInAuditMode(None) => f.write_str(
                "The log shows no rule in audit mode. Set mode = \"audit\" for a rule, and let it \
                 run for a while.",
            ),
            Self::Omitted(omission) => write!(
                f,
                "{omission}. Use --since to ask about the time after the upgrade."
            ),
            Self::PeriodBeyondLog { available } => write!(
                f,
                "The log only has events {available}. Add more files, or narrow the period with \
                 --since and --until."
            ),
            Self::NothingCovered => f.write_str(
                "There is no part of the period that the logs of all replicas cover. Add more \
                 files, or ask about another period.",
            ),
            Self::StartMissing {
                replica,
                count,
                before,
            } => write!(
                f,
                "{} missing from {replica} before {}. Add the older files, or start the period \
                 there with --since.",
                events_are(*count),
                exact(*before)
            ),
            Self::EventsMissing {
                replica,
                count,
                between,
                cause,
            } => {
                write!(
                    f,
                    "{} missing from {replica} {between}. ",
                    events_are(*count)
                )?;
                match cause {
                    Some(cause) => write!(
                        f,
                        "The gateway had to drop them: {cause}. Its standard error may still \
                         have them."
                    ),
                    None => f.write_str(
                        "Look for a missing file, or for a log shipper that drops lines.",
                    ),
                }
            }
            Self::TooFewReplicas(shortfall) if shortfall.found == 0 => write!(
                f,
                "{shortfall}. Add any missing files. If the gateways were down, whatever bypassed \
                 them has no event."
            ),
            Self::TooFewReplicas(shortfall) => {
                let files = shortfall.missing_files();
                write!(f, "{shortfall}. Add {files}, unless it was down.")
            }
            Self::Crash { replica, between } => write!(
                f,
                "{replica} ended without a clean stop {between}. Add its last file if that is \
                 missing, or ask about the time before and after with --until and --since."
            ),
            Self::EndMissing { replica, last } => write!(
                f,
                "{replica} has no events after {}, and did not stop cleanly. Add its newer files, \
                 or end the period there with --until.",
                exact(*last)
            ),
            Self::NotYetCovered { replica, last } => write!(
                f,
                "{replica} may still be running, and is covered only up to {}. Add its newer \
                 events, or end the period there with --until.",
                exact(*last)
            ),
            Self::Unreadable(description) => f.write_str(description),
            Self::UserNotFound { text, search } => match search {
                Search::NotAsked => write!(
                    f,
                    "The log holds no user {text}. Give the id, or add --names to ask Keystone."
                ),
                Search::Failed => write!(
                    f,
                    "The log holds no user {text}, and the search in Keystone failed. Give the id."
                ),
                Search::Done => write!(
                    f,
                    "Neither the log nor Keystone has a user {text}. For a deleted user, give the id."
                ),
            },
            Self::AccountUnknown(id) => write!(
                f,
                "No event shows that {id} is a user, and --names has not confirmed it. If it is \
                 an application credential, give its user instead."
            ),
            Self::UnnamedUsersOmitted { name, ids, search } => {
                let ids = ids.join(" and ");
                write!(
                    f,
                    "The name {name} was taken for the id {ids}, but a user whose name is not \
                     known could have it too. Give the id"
                )?;
                f.write_str(match search {
                    Search::NotAsked => ", or add --names.",
                    Search::Failed | Search::Done => ".",
                })
            }
            Self::SharedBudgetSpent { count } => {
                match count {
                    Some(count) => write!(f, "{count} request(s)")?,
                    None => f.write_str("Some requests")?,
                }
                f.write_str(
                    " by unidentified callers went beyond the budget, and were only counted. A write \
                     among them may have taken effect. Look for \"suppressed\" in the request log.",
                )
            }
            Self::UnknownCallersOmitted => f.write_str(
                "Some events match, but their caller is not known. Leave out --caller to see them.",
            ),
        }
    }
}

/// Writes that `rules` were off, and when unless that is throughout.
pub fn write_rules_off(
    f: &mut fmt::Formatter<'_>,
    rules: &[RuleName],
    between: Option<Span>,
) -> fmt::Result {
    let verb = if rules.len() == 1 { "was" } else { "were" };
    write!(f, "{} {verb} off", enumeration(rules, "and"))?;
    if let Some(between) = between {
        write!(f, " on at least one replica {between}")?;
    }
    Ok(())
}

fn events_are(count: u64) -> String {
    match count {
        1 => "1 event is".into(),
        _ => format!("{count} events are"),
    }
}
