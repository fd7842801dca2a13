//! What the numbered lines tell of one run of the gateway: when it was heard from, which lines are
//! missing, and which rules were in force.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::Value;

use super::numbers::Numbers;
use super::time::Span;
use crate::policy::{Mode, RuleName};

/// A run repeats its rules every ten minutes, so it has then missed one time and nearly two.
pub const MAX_SILENCE: SignedDuration = SignedDuration::from_mins(20);
/// Shorter than `MAX_SILENCE`, so that no silence can lie within one.
const SLOT_SECONDS: i64 = 10 * 60;

pub struct Run {
    /// From its first numbered line in the log to its last.
    pub span: Span,
    pub numbers: Numbers,
    pub has_stopped: bool,
    /// The span of its lines in each slot of time that has any.
    slots: BTreeMap<i64, Span>,
    /// In the order in which they began.
    pub rules: Vec<Rules>,
}

/// One policy, as the `rules in force` lines have it.
pub struct Rules {
    pub settings: Value,
    pub since: Timestamp,
    /// The numbers of the first and the last line that have it.
    first_seq: u64,
    last_seq: u64,
}

/// A part of a run with one policy, or with none that is known.
pub struct Stretch<'a> {
    pub span: Span,
    rules: Option<&'a Rules>,
}

impl Default for Run {
    fn default() -> Self {
        Self {
            span: Span::EMPTY,
            numbers: Numbers::default(),
            has_stopped: false,
            slots: BTreeMap::new(),
            rules: Vec::new(),
        }
    }
}

impl Run {
    /// Tells whether the line is new.
    pub fn note_line(&mut self, seq: u64, time: Timestamp) -> bool {
        self.span.join(Span::at(time));
        let slot = self.slots.entry(time.as_second() / SLOT_SECONDS);
        slot.or_insert(Span::EMPTY).join(Span::at(time));
        self.numbers.insert(seq, time)
    }

    pub fn note_rules(&mut self, settings: Value, since: Timestamp, seq: u64) {
        let is_same = |known: &&mut Rules| known.since == since && known.settings == settings;
        if let Some(known) = self.rules.iter_mut().find(is_same) {
            known.first_seq = known.first_seq.min(seq);
            known.last_seq = known.last_seq.max(seq);
        } else {
            self.rules.push(Rules {
                settings,
                since,
                first_seq: seq,
                last_seq: seq,
            });
        }
        self.rules
            .sort_by_key(|rules| (rules.since, rules.first_seq));
    }

    /// When it may have served requests. That goes beyond `span` where its start or its stop is not
    /// in the log.
    pub fn possible_span(&self) -> Span {
        let mut span = self.span;
        if self.numbers.missing_at_start() > 0 {
            span.first = Timestamp::MIN;
        }
        if !self.has_stopped {
            span.last = span.last.checked_add(MAX_SILENCE).unwrap_or(Timestamp::MAX);
        }
        span
    }

    pub fn began_before(&self, time: Timestamp) -> bool {
        self.rules.first().is_some_and(|rules| rules.since < time)
    }

    pub fn silences(&self) -> Vec<Span> {
        silences_between(self.slots.values().copied())
    }

    /// The whole of `span`, divided by policy.
    pub fn stretches(&self) -> Vec<Stretch<'_>> {
        let mut stretches = Vec::new();
        let mut add = |first, last, rules| {
            let span = Span {
                first: self.span.first.max(first),
                last,
            };
            stretches.push(Stretch { span, rules });
        };
        match self.rules.first() {
            None => add(self.span.first, self.span.last, None),
            // The second line of a run has its first rules. It serves nothing before that.
            Some(rules) if rules.first_seq > 2 && self.span.first < rules.since => {
                add(self.span.first, rules.since, None);
            }
            Some(_) => {}
        }
        for (index, rules) in self.rules.iter().enumerate() {
            let next = self.rules.get(index + 1);
            let end = next.map_or(self.span.last, |next| next.since);
            // A reload may be among the lines that are lost after the last word of these rules.
            let hole = self
                .numbers
                .holes()
                .find(|hole| hole.first > rules.last_seq);
            match hole {
                Some(hole) if hole.times.first < end => {
                    add(rules.since, hole.times.first, Some(rules));
                    add(hole.times.first, end, None);
                }
                _ => add(rules.since, end, Some(rules)),
            }
        }
        stretches
    }
}

impl Stretch<'_> {
    /// `None` if it is not known.
    pub fn mode(&self, rule: RuleName) -> Option<Mode> {
        let settings = &self.rules?.settings[<&str>::from(rule)];
        Mode::deserialize(&settings["mode"]).ok()
    }
}

/// The gaps of more than `MAX_SILENCE` between `spans`, which come in the order of their starts.
pub fn silences_between(spans: impl Iterator<Item = Span>) -> Vec<Span> {
    let mut silences = Vec::new();
    let mut so_far = Span::EMPTY;
    for span in spans {
        let gap = Span {
            first: so_far.last,
            last: span.first,
        };
        if !so_far.is_empty() && gap.length() > MAX_SILENCE {
            silences.push(gap);
        }
        so_far.join(span);
    }
    silences
}
