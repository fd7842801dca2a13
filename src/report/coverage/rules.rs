//! The check that the rules which a report is about were on. A rule that is off records nothing.

use std::collections::BTreeSet;

use super::gaps::CoverageGap;
use super::history::History;
use super::notes::Note;
use super::runs::PolicyInterval;
use super::verdict::Verdict;
use super::{Question, Topic};
use crate::policy::{Mode, RuleName};
use crate::report::time::{Period, Span};

type Rules = BTreeSet<RuleName>;

/// The policies of all runs during the period.
struct Policies<'a>(Vec<PolicyInterval<'a>>);

/// Lists the rules that the answer covers, and adds a gap or a note for the others.
pub fn check(history: &History, question: &Question, verdict: &mut Verdict) {
    let policies = Policies::during(history, question.period);
    match &question.topic {
        Topic::Events { rules, needs } => policies.check_events(rules, needs, verdict),
        Topic::Rollout { rules } => policies.check_rollout(rules, verdict),
    }
}

impl<'a> Policies<'a> {
    fn during(history: &'a History, period: Period) -> Self {
        let mut intervals = Vec::new();
        for run in history.runs_in(period) {
            for interval in run.intervals() {
                // A period may start at the very moment when the next policy does.
                let end = interval.span.last;
                let is_over = period.since == Some(end) && end < run.span.last;
                if period.overlaps(interval.span) && !is_over {
                    intervals.push(interval);
                }
            }
        }
        Self(intervals)
    }

    fn check_events(&self, named: &Rules, needs: &Rules, verdict: &mut Verdict) {
        let mut required = named.clone();
        let mut optional = Rules::new();
        if named.is_empty() {
            (optional, required) = RuleName::all().partition(|rule| rule.is_record_only());
        }
        optional.retain(|rule| !needs.contains(rule));
        required.extend(needs);

        let asked = required.union(&optional).copied();
        let is_covered = |&rule: &RuleName| {
            self.is_always_on(rule) && self.missing_dependencies(rule).next().is_none()
        };
        let covered: Rules = asked.filter(is_covered).collect();
        self.require_on(&required, covered, verdict);
        for &rule in &required {
            for (needs, between) in self.missing_dependencies(rule) {
                if !required.contains(&needs) && self.is_always_on(rule) {
                    let gap = CoverageGap::RouteNotRecorded {
                        rule,
                        needs,
                        between,
                    };
                    verdict.gaps.push(gap);
                }
            }
        }
        for (rules, between) in self.off_times(&optional) {
            verdict.notes.push(Note::RecordingOff { rules, between });
        }
    }

    /// Checks that the `named` rules were in audit mode. If none is named, the report is about
    /// those that were.
    fn check_rollout(&self, named: &Rules, verdict: &mut Verdict) {
        let mut audited = Rules::new();
        for rule in RuleName::all().filter(|rule| !rule.is_record_only()) {
            let is_wanted = named.is_empty() || named.contains(&rule);
            if is_wanted && !self.time_in(rule, Some(Mode::Audit)).is_empty() {
                audited.insert(rule);
            } else if named.contains(&rule) {
                verdict.gaps.push(CoverageGap::NotInAuditMode(Some(rule)));
            }
        }
        if named.is_empty() && audited.is_empty() {
            verdict.gaps.push(CoverageGap::NotInAuditMode(None));
        }
        let covered = audited.iter().copied();
        let covered = covered.filter(|&rule| self.is_always_on(rule)).collect();
        self.require_on(&audited, covered, verdict);
    }

    /// Adds a gap for each time in which one of the `required` rules was not known to be on.
    fn require_on(&self, required: &Rules, covered: Rules, verdict: &mut Verdict) {
        for (rules, between) in self.off_times(required) {
            verdict.gaps.push(CoverageGap::RulesOff {
                rules,
                between,
                others: covered.iter().copied().collect(),
            });
        }
        for (rules, between) in group_by_span(required, |rule| self.time_in(rule, None)) {
            let gap = CoverageGap::RulesUnknown { rules, between };
            verdict.gaps.push(gap);
        }
        let listed = if covered.is_empty() {
            required
        } else {
            &covered
        };
        verdict.rules = listed.iter().copied().collect();
    }

    /// Groups `rules` by the time in which they were off, which is `None` if that is throughout.
    fn off_times(&self, rules: &Rules) -> Vec<(Vec<RuleName>, Option<Span>)> {
        let groups = group_by_span(rules, |rule| self.time_in(rule, Some(Mode::Off)));
        let with_time = |(rules, between): (Vec<RuleName>, Span)| {
            let is_on = |it: &PolicyInterval| rules.iter().any(|&rule| !it.is_off(rule));
            let between = self.0.iter().any(is_on).then_some(between);
            (rules, between)
        };
        groups.into_iter().map(with_time).collect()
    }

    /// Iterates over the rules that `rule` shares a route with, and the time in which nothing
    /// recorded that route.
    fn missing_dependencies(&self, rule: RuleName) -> impl Iterator<Item = (RuleName, Span)> {
        let with_time = |needs| {
            let is_off = |it: &PolicyInterval| it.is_off(needs) && it.is_off(RuleName::Changes);
            (needs, self.time_where(is_off))
        };
        let times = rule.dependencies().map(with_time);
        times.filter(|(_, between)| !between.is_empty())
    }

    fn is_always_on(&self, rule: RuleName) -> bool {
        self.time_in(rule, Some(Mode::Off)).is_empty() && self.time_in(rule, None).is_empty()
    }

    /// Returns the time in which `rule` was in `mode`. `None` stands for a mode that is not known.
    fn time_in(&self, rule: RuleName, mode: Option<Mode>) -> Span {
        self.time_where(|interval| interval.mode(rule) == mode)
    }

    fn time_where(&self, condition: impl Fn(&PolicyInterval) -> bool) -> Span {
        let intervals = self.0.iter().filter(|interval| condition(interval));
        intervals.map(|interval| interval.span).collect()
    }
}

/// Groups the rules that have the same span, and leaves out those whose span is empty.
fn group_by_span(rules: &Rules, span_of: impl Fn(RuleName) -> Span) -> Vec<(Vec<RuleName>, Span)> {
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
