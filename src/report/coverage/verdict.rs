//! The verdict that ends every report.

use std::collections::HashMap;
use std::fmt;
use std::mem::discriminant;

use jiff::Timestamp;

use super::gaps::CoverageGap;
use super::notes::Note;
use crate::policy::RuleName;
use crate::report::time::{Span, exact, short};
use crate::util::printable;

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

    /// Returns whether the log is known to have lost events, or has some that cannot be read.
    pub fn has_losses(&self) -> bool {
        self.gaps.iter().any(|gap| {
            matches!(
                gap,
                CoverageGap::EventsMissing { .. } | CoverageGap::Unreadable(_)
            )
        })
    }

    /// Returns the verdict in one line if there is nothing to add, and otherwise in full.
    pub fn brief(&self) -> String {
        if !self.is_complete() || !self.notes.is_empty() {
            return self.to_string();
        }
        let (first, last) = (short(self.period.first), short(self.period.last));
        format!(
            "Complete from {first} to {last} UTC, on {} replica(s).\n",
            self.replicas.len()
        )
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

        let mut omitted = 0;
        let mut count_by_kind = HashMap::new();
        for gap in &self.gaps {
            let count = count_by_kind.entry(discriminant(gap)).or_insert(0);
            *count += 1;
            if *count <= MAX_LISTED {
                facts.push(format!("{}: {gap}", gap.label()));
            } else {
                omitted += 1;
            }
        }
        let notes = self.notes.iter().take(MAX_LISTED);
        omitted += self.notes.len() - notes.len();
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
