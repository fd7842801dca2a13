//! Says whether the log can answer for the period and the rules that were asked about, and if not, why.

use std::fmt;

use strum::VariantArray;

use super::log::Log;
use super::runs::{MAX_SILENCE, Run, Stretch, silences_between};
use super::time::{Span, exact};
use crate::policy::{Mode, RuleName};

/// So many doubts of one kind are named one by one.
const MAX_NAMED: usize = 3;

pub struct Coverage {
    /// The time for which no line can be missing, unless there are doubts.
    span: Span,
    runs: usize,
    rules: Vec<RuleName>,
    /// Each is a sentence.
    doubts: Vec<String>,
}

impl Coverage {
    /// Judges all that does not depend on the question.
    pub fn of(log: &Log) -> Self {
        let numbered = log.numbered_span();
        let mut coverage = Self {
            span: Span {
                first: log.period.since.unwrap_or(numbered.first),
                last: log.period.until.unwrap_or(numbered.last),
            },
            runs: 0,
            rules: Vec::new(),
            doubts: Vec::new(),
        };
        coverage.check_edges(log);
        coverage.check_starts(log);
        coverage.check_holes(log);
        coverage.check_ends(log);
        coverage.check_silences(log);
        let damaged = log.files.iter().filter(|file| file.may_concern_period);
        coverage.doubt_each(damaged.flat_map(|file| file.losses()));

        let is_in_span = |run: &&Run| {
            run.span.first <= coverage.span.last && coverage.span.first <= run.span.last
        };
        coverage.runs = log.runs_in_period().filter(is_in_span).count();
        if coverage.is_complete() && (coverage.span.is_empty() || coverage.runs == 0) {
            coverage.doubt("The log covers no part of the period for every run.".into());
        }
        coverage
    }

    pub fn is_complete(&self) -> bool {
        self.doubts.is_empty()
    }

    pub fn doubt(&mut self, sentence: String) {
        self.doubts.push(sentence);
    }

    fn doubt_each(&mut self, sentences: impl IntoIterator<Item = String>) {
        let mut sentences = sentences.into_iter();
        self.doubts.extend(sentences.by_ref().take(MAX_NAMED));
        let more = sentences.count();
        if more > 0 {
            self.doubt(format!("The same holds in {more} more place(s)."));
        }
    }

    fn check_edges(&mut self, log: &Log) {
        let numbered = log.numbered_span();
        if numbered.is_empty() || log.period.overlaps(log.unnumbered) {
            self.doubt(
                "Lines have no numbers, as before release 0.3.0, so losses cannot be ruled out."
                    .into(),
            );
        }
        let covered = if numbered.is_empty() {
            log.lines.span
        } else {
            numbered
        };
        let mut edges = [log.period.since, log.period.until].into_iter().flatten();
        if edges.any(|edge| edge < covered.first || edge > covered.last) {
            self.doubt(format!(
                "The period reaches beyond the log, which covers {covered}."
            ));
        }
    }

    /// A run's first lines may simply have been rotated away. The span then begins where they end.
    fn check_starts(&mut self, log: &Log) {
        let log_begins = log.lines.span.first;
        let mut doubts = Vec::new();
        for run in log.runs_in_period() {
            let missing = run.numbers.missing_at_start();
            if missing == 0 || log.period.since.is_some_and(|since| since > run.span.first) {
                continue;
            }
            let is_rotated = run.began_before(log_begins)
                && run.span.first.duration_since(log_begins) <= MAX_SILENCE;
            if is_rotated && log.period.since.is_none() {
                self.span.first = self.span.first.max(run.span.first);
            } else {
                let time = exact(run.span.first);
                doubts.push(format!(
                    "{missing} numbered line(s) are missing before {time}."
                ));
            }
        }
        self.doubt_each(doubts);
    }

    fn check_holes(&mut self, log: &Log) {
        let holes = log.runs_in_period().flat_map(|run| run.numbers.holes());
        let in_period = holes.filter(|hole| log.period.overlaps(hole.times));
        self.doubt_each(in_period.map(|hole| {
            let before = exact(hole.times.first);
            let after = exact(hole.times.last);
            format!(
                "{} numbered line(s) are missing between {before} and {after}.",
                hole.count
            )
        }));
    }

    /// No hole shows what a run has lost after its last line, so the span ends there.
    fn check_ends(&mut self, log: &Log) {
        let mut doubts = Vec::new();
        for run in log.runs_in_period().filter(|run| !run.has_stopped) {
            if log.period.until.is_some_and(|until| until < run.span.last) {
                continue;
            }
            self.span.last = self.span.last.min(run.span.last);
            let time = exact(run.span.last);
            if log.lines.span.last.duration_since(run.span.last) > MAX_SILENCE {
                doubts.push(format!(
                    "A run that did not stop is silent from {time}, while the log goes on."
                ));
            } else if log.period.until.is_some() {
                doubts.push(format!(
                    "The log covers a run that has not stopped only up to {time}."
                ));
            }
        }
        self.doubt_each(doubts);
    }

    fn check_silences(&mut self, log: &Log) {
        let mut spans: Vec<_> = log.runs.values().map(|run| run.span).collect();
        spans.sort_by_key(|span| span.first);
        let mut doubts = Vec::new();
        for silence in silences_between(spans.into_iter()) {
            if log.period.overlaps(silence) {
                doubts.push(format!("The whole log is silent {silence}."));
            }
        }
        for silence in log.runs.values().flat_map(Run::silences) {
            if log.period.overlaps(silence) {
                doubts.push(format!("A run is silent {silence}."));
            }
        }
        self.doubt_each(doubts);
    }

    /// A rule that is off records nothing.
    pub fn require_on(&mut self, log: &Log, rules: &[RuleName]) {
        self.rules = rules.to_vec();
        let stretches = stretches_in_period(log);
        for (mode, words) in [
            (Some(Mode::Off), "was off"),
            (None, "had a mode that is not known"),
        ] {
            for &rule in rules {
                let mut when = Span::EMPTY;
                for stretch in stretches
                    .iter()
                    .filter(|stretch| stretch.mode(rule) == mode)
                {
                    when.join(stretch.span);
                }
                if !when.is_empty() {
                    self.doubt(format!("The rule {rule} {words} in some run, {when}."));
                }
            }
        }
    }

    /// With no rule `named`, the question is about those that were on trial.
    pub fn require_audit(&mut self, log: &Log, named: &[RuleName]) {
        let stretches = stretches_in_period(log);
        let was_in_audit = |rule: &RuleName| {
            stretches
                .iter()
                .any(|stretch| stretch.mode(*rule) == Some(Mode::Audit))
        };
        let mut rules = Vec::new();
        for &rule in RuleName::VARIANTS {
            let is_asked_about = named.is_empty() || named.contains(&rule);
            if is_asked_about && was_in_audit(&rule) {
                rules.push(rule);
            } else if named.contains(&rule) {
                self.doubt(format!(
                    "The log does not show the rule {rule} in audit mode."
                ));
            }
        }
        if named.is_empty() && rules.is_empty() {
            self.doubt("The log shows no rule in audit mode.".into());
        }
        self.require_on(log, &rules);
    }
}

fn stretches_in_period(log: &Log) -> Vec<Stretch<'_>> {
    let mut stretches = Vec::new();
    for run in log.runs_in_period() {
        for stretch in run.stretches() {
            // A period may begin at the very moment at which the next policy does.
            let is_over =
                log.period.since == Some(stretch.span.last) && stretch.span.last < run.span.last;
            if log.period.overlaps(stretch.span) && !is_over {
                stretches.push(stretch);
            }
        }
    }
    stretches
}

/// One line.
impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.is_complete() {
            return write!(f, "Incomplete. {}", self.doubts.join(" "));
        }
        let rules: Vec<&str> = self.rules.iter().map(|&rule| rule.into()).collect();
        let runs = if self.runs == 1 { "run" } else { "runs" };
        write!(
            f,
            "Complete {} UTC, for {} {runs} and {}.",
            self.span,
            self.runs,
            rules.join(", ")
        )
    }
}
