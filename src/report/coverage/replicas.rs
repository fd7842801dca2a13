//! The check that enough replicas have events at all times. It counts them, because pods get a new
//! name at every start.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

use super::Question;
use super::gaps::{CoverageGap, Shortfall};
use super::history::History;
use super::notes::Note;
use super::runs::{MAX_SILENCE, Run, RunEnd};
use super::verdict::Verdict;
use crate::report::time::Span;

/// The longest time without any replica that is taken for a restart. In a longer one, the gateways
/// may have been bypassed.
const MAX_OUTAGE: SignedDuration = SignedDuration::from_mins(1);

/// A moment at which a run begins or ceases to log.
struct Step<'a> {
    time: Timestamp,
    is_start: bool,
    run: &'a Run,
}

/// The number of runs that are logging between two consecutive steps.
struct Level<'a> {
    count: usize,
    start: &'a Step<'a>,
    end: &'a Step<'a>,
}

/// Lists the replicas of the period, and adds each time in which there were too few.
pub fn check(history: &History, question: &Question, verdict: &mut Verdict) {
    let period = verdict.period;
    let in_period = history
        .runs_in(question.period)
        .filter(|run| run.span_with_crash().overlaps(period));
    verdict.replicas = Vec::from_iter(BTreeSet::from_iter(in_period.map(Run::replica)));

    let steps = steps(history);
    let required = question.replicas.unwrap_or(1);
    for shortfall in shortfalls(history, &steps, required, period) {
        verdict.gaps.push(CoverageGap::TooFewReplicas(shortfall));
    }
    if question.replicas.is_none() {
        // This may be a deliberate scale-down. A time without any replica is a gap already.
        let below_usual = shortfalls(history, &steps, usual_count(&steps), period);
        let partial = below_usual.into_iter().filter(|it| it.found > 0);
        verdict.notes.extend(partial.map(Note::FewerReplicas));
    }
}

/// Returns all steps in time order. At the same time, starts come first.
fn steps(history: &History) -> Vec<Step<'_>> {
    let log_ends = history.available().last;
    let mut steps = Vec::new();
    for run in history.runs.values() {
        let mut spans = run.active_spans();
        if let Some(last) = spans.last_mut() {
            // The time after the last event has a check of its own.
            match run.end {
                RunEnd::Crashed { restart } => last.last = restart,
                RunEnd::Running => last.last = log_ends,
                RunEnd::Stopped | RunEnd::Unknown => {}
            }
        }
        for span in spans {
            for (time, is_start) in [(span.first, true), (span.last, false)] {
                steps.push(Step {
                    time,
                    is_start,
                    run,
                });
            }
        }
    }
    steps.sort_by_key(|step| (step.time, !step.is_start));
    steps
}

/// Returns the most replicas that ran together for longer than a rolling update takes.
fn usual_count(steps: &[Step]) -> usize {
    // For each number up to the current count, the time since which at least so many have run.
    let mut reached_at = Vec::new();
    let mut usual = 0;
    for step in steps {
        if step.is_start {
            reached_at.push(step.time);
        } else if let Some(since) = reached_at.pop()
            && step.time.duration_since(since) > MAX_SILENCE
        {
            usual = usual.max(reached_at.len() + 1);
        }
    }
    usual
}

/// Returns the times with fewer than `expected` replicas that are too long for a restart, or that
/// last throughout `period`. A restart may take longer while another replica runs.
fn shortfalls(history: &History, steps: &[Step], expected: usize, period: Span) -> Vec<Shortfall> {
    let mut levels = Vec::new();
    let mut count = 0;
    for pair in steps.windows(2) {
        count = if pair[0].is_start {
            count + 1
        } else {
            count - 1
        };
        levels.push(Level {
            count,
            start: &pair[0],
            end: &pair[1],
        });
    }
    let is_enough = |level: &Level| level.count >= expected;
    let is_ever_enough = levels
        .iter()
        .any(|level| is_enough(level) && level.span().overlaps(period));

    let mut shortfalls = Vec::new();
    for too_few in levels.split(is_enough) {
        let (Some(first), Some(last)) = (too_few.first(), too_few.last()) else {
            continue;
        };
        let between = Span::between(first.start.time, last.end.time);
        let is_inside = between.first < period.last && period.first < between.last;
        let is_long = is_inside && between.length() > MAX_SILENCE;
        let is_throughout = !is_ever_enough && between.overlaps(period);
        if !is_long && !is_throughout {
            let outages = too_few.iter().filter(|level| level.is_outage_in(period));
            shortfalls.extend(outages.map(|level| Shortfall {
                found: 0,
                expected,
                between: level.span(),
                replica: None,
            }));
            continue;
        }
        // The replica that has left, or else the one that comes back.
        let left = (!first.start.is_start).then_some(first.start.run);
        let returns = last.end.is_start.then_some(last.end.run);
        let longest = too_few.iter().max_by_key(|level| level.span().length());
        shortfalls.push(Shortfall {
            found: longest.map_or(0, |level| level.count),
            expected,
            between,
            replica: left.or(returns).map(|run| history.name_of(run)),
        });
    }
    shortfalls
}

impl Level<'_> {
    fn is_outage_in(&self, period: Span) -> bool {
        let span = self.span();
        let is_inside = span.first < period.last && period.first < span.last;
        self.count == 0 && is_inside && span.length() > MAX_OUTAGE
    }

    fn span(&self) -> Span {
        Span::between(self.start.time, self.end.time)
    }
}
