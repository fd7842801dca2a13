//! Determines whether the log is complete for the period and the rules that a report is about.

use std::collections::BTreeSet;

use super::notes::Note;
use super::runs::{MAX_SILENCE, PolicyInterval, Run, RunEnd, silences_between};
use super::verdict::{CoverageGap, Running, Verdict};
use crate::policy::{Mode, RuleName};
use crate::report::input::log::Log;
use crate::report::time::Span;

/// Builds the verdict for one report.
pub struct Coverage<'a> {
    log: &'a Log,
    verdict: Verdict,
}

impl<'a> Coverage<'a> {
    /// Runs every check that does not depend on the rules.
    pub fn of(log: &'a Log) -> Self {
        let available = match log.numbered_span() {
            numbered if numbered.is_empty() => log.lines.span,
            numbered => numbered,
        };
        let period = Span {
            first: log.period.since.unwrap_or(available.first),
            last: log.period.until.unwrap_or(available.last),
        };
        let mut coverage = Self {
            log,
            verdict: Verdict::new(period),
        };
        coverage.check_bounds(available);
        for run in log.runs_in_period() {
            coverage.check_start(run);
            coverage.check_middle(run);
            coverage.check_end(run);
        }
        coverage.check_between_runs();
        for file in log.files.iter().filter(|file| file.may_concern_period) {
            let losses = file.losses().into_iter().map(CoverageGap::Unreadable);
            coverage.verdict.gaps.extend(losses);
        }
        coverage.list_replicas();
        for (id, count) in log.suppressed.by_user() {
            let user = id.map(|id| log.users.name_of_id(id).unwrap_or(id).to_owned());
            let note = Note::AttemptsSuppressed { user, count };
            coverage.verdict.notes.push(note);
        }
        coverage
    }

    /// Returns the result of all checks.
    pub fn into_verdict(self) -> Verdict {
        self.verdict
    }

    fn add(&mut self, gap: CoverageGap) {
        self.verdict.gaps.push(gap);
    }

    /// Checks that the period lies within the numbered part of the log.
    fn check_bounds(&mut self, available: Span) {
        let period = self.log.period;
        if self.log.runs.is_empty() || period.overlaps(self.log.unnumbered) {
            self.add(CoverageGap::Unnumbered);
        }
        let mut bounds = [period.since, period.until].into_iter().flatten();
        if bounds.any(|bound| bound < available.first || bound > available.last) {
            self.add(CoverageGap::PeriodBeyondLog { available });
        }
    }

    /// Checks for events that are missing before the first one of a run.
    fn check_start(&mut self, run: &Run) {
        let since = self.log.period.since;
        let count = run.seqs.missing_at_start();
        if count == 0 || since.is_some_and(|since| since >= run.span.first) {
            return;
        }
        // If the oldest files have simply expired, the default period starts where they end.
        let log_begins = self.log.lines.span.first;
        let has_expired = run.began_before(log_begins)
            && run.span.first.duration_since(log_begins) <= MAX_SILENCE;
        if has_expired && since.is_none() {
            let period = &mut self.verdict.period;
            period.first = period.first.max(run.span.first);
        } else {
            self.add(CoverageGap::StartMissing {
                replica: self.name_of(run),
                count,
                before: run.span.first,
            });
        }
    }

    /// Checks for missing sequence numbers and long silences within a run.
    fn check_middle(&mut self, run: &Run) {
        let period = self.log.period;
        for gap in run.seqs.gaps().filter(|gap| period.overlaps(gap.times)) {
            self.add(CoverageGap::EventsMissing {
                replica: self.name_of(run),
                count: gap.count,
                between: gap.times,
            });
        }
        for between in run.silences() {
            if period.overlaps(between) {
                let replica = self.name_of(run);
                self.add(CoverageGap::RunSilent { replica, between });
            }
        }
    }

    /// Checks the time after the last event of a run, where no sequence number can reveal a loss.
    fn check_end(&mut self, run: &Run) {
        let period = self.log.period;
        let last = run.span.last;
        if period.until.is_some_and(|until| until <= last) {
            return;
        }
        let replica = self.name_of(run);
        match run.end {
            RunEnd::Stopped => {}
            RunEnd::Crashed { restart } if period.since.is_some_and(|since| since >= restart) => {}
            RunEnd::Crashed { restart } => {
                let between = Span::between(last, restart);
                self.add(CoverageGap::Crash { replica, between });
            }
            RunEnd::Unknown if self.log.lines.span.last.duration_since(last) > MAX_SILENCE => {
                self.add(CoverageGap::EndMissing { replica, last });
            }
            RunEnd::Unknown if period.until.is_some() || period.since > Some(last) => {
                self.add(CoverageGap::NotYetCovered { replica, last });
            }
            RunEnd::Unknown => {
                self.verdict.period.last = self.verdict.period.last.min(last);
                self.verdict.running.push(Running { replica, last });
            }
        }
    }

    /// Checks for a long time in which no replica was running.
    fn check_between_runs(&mut self) {
        let mut spans: Vec<_> = self.log.runs.values().map(Run::span_with_crash).collect();
        spans.sort_by_key(|span| span.first);
        for between in silences_between(spans.into_iter()) {
            if self.log.period.overlaps(between) {
                self.add(CoverageGap::LogSilent { between });
            }
        }
    }

    fn list_replicas(&mut self) {
        let period = self.verdict.period;
        let mut replicas = BTreeSet::new();
        for run in self.log.runs_in_period() {
            let span = run.span_with_crash();
            if span.first <= period.last && period.first <= span.last {
                replicas.insert(run.replica());
            }
        }
        if self.verdict.is_complete() && (period.is_empty() || replicas.is_empty()) {
            self.add(CoverageGap::NothingCovered);
        }
        self.verdict.replicas = replicas.into_iter().collect();
    }

    /// Names a replica by its host, and adds its address if that host has several.
    fn name_of(&self, run: &Run) -> String {
        let shares_host = |other: &Run| other.host == run.host && other.listen != run.listen;
        match &run.host {
            Some(host) if !self.log.runs.values().any(shares_host) => host.clone(),
            _ => run.replica(),
        }
    }

    /// Checks that `rules` were on during the whole period. A rule that is off records nothing.
    pub fn require_enabled(&mut self, rules: Vec<RuleName>) {
        let intervals = self.policy_intervals();
        let time_in = |rule, mode| -> Span {
            let in_mode = intervals
                .iter()
                .filter(|interval| interval.mode(rule) == mode);
            in_mode.map(|interval| interval.span).collect()
        };
        let is_recorded = |&rule: &RuleName| {
            time_in(rule, Some(Mode::Off)).is_empty() && time_in(rule, None).is_empty()
        };
        let recorded: Vec<_> = rules.iter().copied().filter(is_recorded).collect();

        for (off, between) in group_by_span(&rules, |rule| time_in(rule, Some(Mode::Off))) {
            let is_ever_on = |interval: &PolicyInterval| {
                off.iter()
                    .any(|&rule| interval.mode(rule) != Some(Mode::Off))
            };
            self.add(CoverageGap::RulesOff {
                between: intervals.iter().any(is_ever_on).then_some(between),
                rules: off,
                others: recorded.clone(),
            });
        }
        for (rules, between) in group_by_span(&rules, |rule| time_in(rule, None)) {
            self.add(CoverageGap::RulesUnknown { rules, between });
        }
        self.verdict.rules = if recorded.is_empty() { rules } else { recorded };
    }

    /// Checks that the `named` rules were in audit mode. If none is named, the report is about
    /// those that were.
    pub fn require_audit_mode(&mut self, named: &[RuleName]) {
        let intervals = self.policy_intervals();
        let mut audited = Vec::new();
        for rule in BTreeSet::from_iter(RuleName::all()) {
            let is_audit = |interval: &PolicyInterval| interval.mode(rule) == Some(Mode::Audit);
            let is_wanted = named.is_empty() || named.contains(&rule);
            if is_wanted && intervals.iter().any(is_audit) {
                audited.push(rule);
            } else if named.contains(&rule) {
                self.add(CoverageGap::NotInAuditMode(Some(rule)));
            }
        }
        if named.is_empty() && audited.is_empty() {
            self.add(CoverageGap::NotInAuditMode(None));
        }
        self.require_enabled(audited);
    }

    fn policy_intervals(&self) -> Vec<PolicyInterval<'a>> {
        let period = self.log.period;
        let mut intervals = Vec::new();
        for run in self.log.runs_in_period() {
            for interval in run.intervals() {
                // A period may start at the very moment when the next policy does.
                let end = interval.span.last;
                let is_over = period.since == Some(end) && end < run.span.last;
                if period.overlaps(interval.span) && !is_over {
                    intervals.push(interval);
                }
            }
        }
        intervals
    }
}

/// Groups the rules that have the same span, and leaves out those whose span is empty.
fn group_by_span(
    rules: &[RuleName],
    span_of: impl Fn(RuleName) -> Span,
) -> Vec<(Vec<RuleName>, Span)> {
    let mut groups: Vec<(Vec<RuleName>, Span)> = Vec::new();
    for &rule in rules {
        let span = span_of(rule);
        match groups.iter_mut().find(|(_, other)| *other == span) {
            Some((group, _)) => group.push(rule),
            None if span.is_empty() => {}
            None => groups.push((vec![rule], span)),
        }
    }
    groups
}
