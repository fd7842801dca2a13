//! The verdict that ends every report, and the wording of each reason why it can be incomplete.

use std::fmt;
use std::mem::discriminant;

use jiff::Timestamp;

use super::notes::Note;
use crate::policy::RuleName;
use crate::report::time::{Span, exact};
use crate::util::{enumeration, printable};

/// The most gaps of one kind that are listed. A shipper that drops lines can cause thousands.
const MAX_LISTED: usize = 50;

/// Says what a report covers, and whether any event may be missing from it.
pub struct Verdict {
    pub period: Span,
    pub replicas: Vec<String>,
    pub rules: Vec<RuleName>,
    pub running: Vec<Running>,
    pub gaps: Vec<CoverageGap>,
    pub notes: Vec<Note>,
}

/// A replica that may still be running, and the time of its last event.
pub struct Running {
    pub replica: String,
    pub last: Timestamp,
}

/// A reason why events may be missing from a report.
pub enum CoverageGap {
    /// `between` is `None` if they were off throughout. `others` are the rules that were on.
    RulesOff {
        rules: Vec<RuleName>,
        between: Option<Span>,
        others: Vec<RuleName>,
    },
    RulesUnknown {
        rules: Vec<RuleName>,
        between: Span,
    },
    /// The rule that was asked about was not in audit mode, or none was.
    NotInAuditMode(Option<RuleName>),
    Unnumbered,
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
    },
    RunSilent {
        replica: String,
        between: Span,
    },
    LogSilent {
        between: Span,
    },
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
        was_keystone_asked: bool,
    },
    UnnamedUsersOmitted {
        name: String,
        ids: Vec<String>,
        was_keystone_asked: bool,
    },
    UnknownCallersOmitted,
}

impl Verdict {
    /// Creates a verdict that has no gaps yet.
    pub fn new(period: Span) -> Self {
        Self {
            period,
            replicas: Vec::new(),
            rules: Vec::new(),
            running: Vec::new(),
            gaps: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// Returns whether no event can be missing.
    pub fn is_complete(&self) -> bool {
        self.gaps.is_empty()
    }

    fn facts(&self) -> Vec<String> {
        let or_none = |list: String| if list.is_empty() { "none".into() } else { list };
        let rules: Vec<&str> = self.rules.iter().map(Into::into).collect();
        let period = if self.period.is_empty() {
            "none".into()
        } else {
            format!(
                "{} to {} UTC",
                exact(self.period.first),
                exact(self.period.last)
            )
        };
        let mut facts = vec![
            format!("Period:    {period}"),
            format!("Replicas:  {}", or_none(self.replicas.join(", "))),
            format!("Rules:     {}", or_none(rules.join(", "))),
        ];
        for Running { replica, last } in &self.running {
            let last = exact(*last);
            facts.push(format!(
                "Running:   {replica} may still be running, and is covered up to {last}."
            ));
        }

        let mut listed: Vec<&CoverageGap> = Vec::new();
        for gap in &self.gaps {
            let same_kind = listed
                .iter()
                .filter(|other| discriminant(**other) == discriminant(gap));
            if same_kind.count() < MAX_LISTED {
                listed.push(gap);
                facts.push(format!("{}: {gap}", gap.label()));
            }
        }
        let notes = self.notes.iter().take(MAX_LISTED);
        let omitted = self.gaps.len() - listed.len() + self.notes.len() - notes.len();
        facts.extend(notes.map(|note| format!("Note: {note}")));
        if omitted > 0 {
            facts.push(format!(
                "And {omitted} more. Ask about a shorter period to see them."
            ));
        }
        facts
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headline = if self.is_complete() {
            "Complete"
        } else {
            "Incomplete"
        };
        writeln!(f, "{headline}")?;
        for fact in self.facts() {
            writeln!(f, "  {}", printable(&fact))?;
        }
        Ok(())
    }
}

impl CoverageGap {
    fn label(&self) -> &'static str {
        match self {
            Self::RulesOff { .. } | Self::NotInAuditMode(_) => "Not recorded",
            Self::RulesUnknown { .. } | Self::Unnumbered | Self::UserNotFound { .. } => {
                "Not verified"
            }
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
                let verb = if rules.len() == 1 { "was" } else { "were" };
                write!(f, "{} {verb} off", enumeration(rules, "and"))?;
                if let Some(between) = between {
                    write!(f, " on at least one replica {between}")?;
                }
                if others.is_empty() {
                    return f.write_str(". A rule records events only in audit or enforce mode.");
                }
                let others: Vec<&str> = others.iter().map(Into::into).collect();
                write!(
                    f,
                    ". To ask only about the rest, add --rule {}.",
                    others.join(",")
                )
            }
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
            Self::Unnumbered => f.write_str(
                "Some lines have no numbers, as before release 0.3.0, so lost events cannot be \
                 detected. Use --since to ask about the time after the upgrade.",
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
            } => write!(
                f,
                "{} missing from {replica} {between}. Look for a missing file, or for a log \
                 shipper that drops lines.",
                events_are(*count)
            ),
            Self::RunSilent { replica, between } => write!(
                f,
                "{replica} logged nothing {between}, although it logs every ten minutes. Check \
                 whether it was suspended or its clock jumped."
            ),
            Self::LogSilent { between } => write!(
                f,
                "No replica logged anything {between}. Add any missing files. If the gateway was \
                 down, ask about the time before and after."
            ),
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
            Self::UserNotFound {
                text,
                was_keystone_asked: false,
            } => write!(
                f,
                "The log holds no user {text}. Give the id, or add --names to ask Keystone."
            ),
            Self::UserNotFound {
                text,
                was_keystone_asked: true,
            } => write!(
                f,
                "Neither the log nor Keystone has a user {text}. For a deleted user, give the id."
            ),
            Self::UnnamedUsersOmitted {
                name,
                ids,
                was_keystone_asked,
            } => {
                let ids = ids.join(" and ");
                write!(f, "The name {name} was taken for the id {ids}, ")?;
                if *was_keystone_asked {
                    f.write_str("but a deleted user could have had it too. Give the id.")
                } else {
                    f.write_str("but a user whose name is not known could have it too. Give the id, or add --names.")
                }
            }
            Self::UnknownCallersOmitted => f.write_str(
                "Some events match, but their caller is not known. Leave out --caller to see them.",
            ),
        }
    }
}

fn events_are(count: u64) -> String {
    match count {
        1 => "1 event is".into(),
        _ => format!("{count} events are"),
    }
}
