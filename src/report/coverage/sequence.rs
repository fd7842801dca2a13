//! The checks of each run's sequence numbers: at its start, in its middle and at its end.

use super::gaps::CoverageGap;
use super::history::History;
use super::runs::{MAX_SILENCE, Run, RunEnd};
use super::verdict::{Running, Verdict};
use crate::report::time::{Period, Span};

/// Adds the gaps of each run, and narrows an open period to the time that all of them cover.
pub fn check(history: &History, period: Period, verdict: &mut Verdict) {
    for run in history.runs_in(period) {
        check_start(run, history, period, verdict);
        for gap in run.seqs.gaps().filter(|gap| period.overlaps(gap.times)) {
            verdict.gaps.push(CoverageGap::EventsMissing {
                replica: history.name_of(run),
                count: gap.count,
                between: gap.times,
                // The first event of a new file is written past the queue, and names no cause.
                cause: run
                    .gap_causes
                    .range(gap.next..=gap.next.saturating_add(1))
                    .next()
                    .map(|(_, cause)| cause.clone()),
            });
        }
        check_end(run, history, period, verdict);
    }
}

/// Checks for events that are missing before the first one of a run.
fn check_start(run: &Run, history: &History, period: Period, verdict: &mut Verdict) {
    let count = run.seqs.missing_at_start();
    if count == 0 || period.since.is_some_and(|since| since >= run.span.first) {
        return;
    }
    // If the oldest files have simply expired, the default period starts where they end.
    let log_begins = history.lines.span.first;
    let has_expired =
        run.began_before(log_begins) && run.span.first.duration_since(log_begins) <= MAX_SILENCE;
    if has_expired && period.since.is_none() {
        verdict.period.first = verdict.period.first.max(run.span.first);
    } else {
        verdict.gaps.push(CoverageGap::StartMissing {
            replica: history.name_of(run),
            count,
            before: run.span.first,
        });
    }
}

/// Checks the time after the last event of a run, where no sequence number can reveal a loss.
fn check_end(run: &Run, history: &History, period: Period, verdict: &mut Verdict) {
    let last = run.span.last;
    if period.until.is_some_and(|until| until <= last) {
        return;
    }
    let replica = history.name_of(run);
    let gap = match run.end {
        RunEnd::Stopped => return,
        RunEnd::Crashed { restart } if period.since.is_some_and(|since| since >= restart) => return,
        RunEnd::Crashed { restart } => CoverageGap::Crash {
            replica,
            between: Span::between(last, restart),
        },
        RunEnd::Unknown => CoverageGap::EndMissing { replica, last },
        RunEnd::Running if period.until.is_some() || period.since > Some(last) => {
            CoverageGap::NotYetCovered { replica, last }
        }
        RunEnd::Running => {
            verdict.period.last = verdict.period.last.min(last);
            verdict.running.push(Running { replica, last });
            return;
        }
    };
    verdict.gaps.push(gap);
}
