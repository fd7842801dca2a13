//! Judging of coverage: whether an event may be missing from the answer to a question.
//!
//! [`assess`] is a pure function of the log's [`History`] and a [`Question`].

pub mod cascades;
pub mod gaps;
pub mod history;
pub mod notes;
mod replicas;
mod rules;
pub mod runs;
mod seq_set;
mod sequence;
pub mod suppressed;
pub mod verdict;

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

use super::input::legacy::Omission;
use super::time::{Period, Span};
use crate::policy::RuleName;
use gaps::CoverageGap;
use history::History;
use verdict::Verdict;

/// How long ago a log may end, and still answer a question about the time up to now. Logs are
/// copied and exported some time before they are searched.
const MAX_AGE: SignedDuration = SignedDuration::from_hours(24);

/// What a report is asked, as far as its coverage depends on that.
pub struct Question {
    pub period: Period,
    pub now: Timestamp,
    /// How many gateways should be running, if that was given.
    pub replicas: Option<usize>,
    pub topic: Topic,
}

/// What a report is about. Each variant has the rules that were named, and none stands for all.
pub enum Topic {
    Events {
        rules: BTreeSet<RuleName>,
        /// The rules that only record, if the answer depends on them.
        needs: BTreeSet<RuleName>,
    },
    Rollout {
        rules: BTreeSet<RuleName>,
    },
}

/// Returns what the log covers of `question`, with its gaps and notes.
pub fn assess(history: &History, question: &Question) -> Verdict {
    let available = history.available();
    let period = question.period;
    let mut verdict = Verdict::new(Span {
        first: period.since.unwrap_or(available.first),
        last: period.until.unwrap_or(available.last),
    });
    check_omission(Omission::SequenceNumbers, history, period, &mut verdict);
    if reaches_beyond(available, question) {
        verdict
            .gaps
            .push(CoverageGap::PeriodBeyondLog { available });
    }
    sequence::check(history, period, &mut verdict);
    replicas::check(history, question, &mut verdict);
    if verdict.is_complete() && verdict.period.is_empty() {
        verdict.gaps.push(CoverageGap::NothingCovered);
    }
    rules::check(history, question, &mut verdict);
    verdict
}

/// Adds a gap if the log has an omission that matters to the answer.
pub fn check_omission(
    omission: Omission,
    history: &History,
    period: Period,
    verdict: &mut Verdict,
) {
    if history.has_omission(omission, period) {
        verdict.gaps.push(CoverageGap::Omitted(omission));
    }
}

fn reaches_beyond(available: Span, question: &Question) -> bool {
    let Period { since, until } = question.period;
    let is_up_to_now = since.is_some() && until.is_none();
    let is_stale = question.now.duration_since(available.last) > MAX_AGE;
    let is_outside = |bound| bound < available.first || bound > available.last;
    (is_up_to_now && is_stale) || [since, until].into_iter().flatten().any(is_outside)
}

#[cfg(test)]
mod tests;
