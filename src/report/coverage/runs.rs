//! What the audit log says about each run of the gateway: when it was active, which events are
//! missing, and which policies were in force.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::Value;

use super::seq_set::SeqSet;
use crate::policy::{Mode, RuleName};
use crate::report::time::Span;
use crate::telemetry::{AuditEvent, EventKind};

/// The longest normal time between two events of a run. A run logs its policy every ten minutes.
pub const MAX_SILENCE: SignedDuration = SignedDuration::from_mins(20);
/// This is shorter than `MAX_SILENCE`, so that no silence can lie within one slot.
const SLOT_SECONDS: i64 = 10 * 60;

/// One process of the gateway, from its start to its end.
pub struct Run {
    id: String,
    /// The machine's name, which releases before 0.4.0 did not log.
    pub host: Option<String>,
    pub listen: Option<String>,
    /// The time from its first event in the log to its last.
    pub span: Span,
    pub seqs: SeqSet,
    pub end: RunEnd,
    /// The span of its events in each slot of time that has any.
    slots: BTreeMap<i64, Span>,
    /// Its policies, in the order in which they took effect.
    pub policies: Vec<LoggedPolicy>,
}

/// How a run ended.
#[derive(Clone, Copy, PartialEq)]
pub enum RunEnd {
    Stopped,
    /// It has no `stopped` event, and the same replica started again at `restart`.
    Crashed {
        restart: Timestamp,
    },
    /// It may still be running.
    Unknown,
}

/// One policy, as the `rules in force` events describe it.
pub struct LoggedPolicy {
    pub settings: Value,
    pub since: Timestamp,
    /// The numbers of the first and the last event that describe it.
    first_seq: u64,
    last_seq: u64,
}

/// A part of a run that has one policy, or none that is known.
pub struct PolicyInterval<'a> {
    pub span: Span,
    rules: Option<&'a LoggedPolicy>,
}

impl Run {
    /// Creates a run that has no events yet.
    pub fn new(id: &str) -> Self {
        Self {
            id: id.to_owned(),
            host: None,
            listen: None,
            span: Span::EMPTY,
            seqs: SeqSet::default(),
            end: RunEnd::Unknown,
            slots: BTreeMap::new(),
            policies: Vec::new(),
        }
    }

    /// Records the event with number `seq`. Returns false if it has been recorded before.
    pub fn add(&mut self, event: &AuditEvent, seq: u64) -> bool {
        let time = event.time.0;
        self.span.join(Span::at(time));
        let slot = self.slots.entry(time.as_second() / SLOT_SECONDS);
        slot.or_insert(Span::EMPTY).join(Span::at(time));

        // A log shipper may add a `host` of its own to other events.
        if let Some(listen) = event.listen.as_deref() {
            self.listen = Some(listen.to_owned());
            self.host = event.host.as_deref().map(str::to_owned);
        }
        if let Some(rules) = &event.rules
            && let Ok(settings) = serde_json::from_str(rules.get())
        {
            self.record_policy(settings, event.since.unwrap_or(event.time).0, seq);
        }
        if matches!(
            event.kind,
            EventKind::Stopped | EventKind::StoppedAtDeadline
        ) {
            self.end = RunEnd::Stopped;
        }
        self.seqs.insert(seq, time)
    }

    /// Describes the replica that this is a run of, as far as the log identifies it.
    pub fn replica(&self) -> String {
        match (&self.host, &self.listen) {
            (Some(host), Some(listen)) => format!("{host} ({listen})"),
            (None, Some(listen)) => listen.clone(),
            (_, None) => format!("run {}", self.id),
        }
    }

    fn is_same_replica(&self, other: &Self) -> bool {
        let may_share_host = self.host == other.host || self.host.is_none() || other.host.is_none();
        self.listen.is_some() && self.listen == other.listen && may_share_host
    }

    fn record_policy(&mut self, settings: Value, since: Timestamp, seq: u64) {
        let is_same =
            |known: &&mut LoggedPolicy| known.since == since && known.settings == settings;
        if let Some(known) = self.policies.iter_mut().find(is_same) {
            known.first_seq = known.first_seq.min(seq);
            known.last_seq = known.last_seq.max(seq);
        } else {
            self.policies.push(LoggedPolicy {
                settings,
                since,
                first_seq: seq,
                last_seq: seq,
            });
        }
        self.policies
            .sort_by_key(|rules| (rules.since, rules.first_seq));
    }

    /// Returns the time in which the run may have served requests. That is longer than `span` if
    /// its start or its end is not in the log.
    pub fn possible_span(&self) -> Span {
        let mut span = self.span_with_crash();
        if self.seqs.missing_at_start() > 0 {
            span.first = Timestamp::MIN;
        }
        if self.end == RunEnd::Unknown {
            span.last = span.last.checked_add(MAX_SILENCE).unwrap_or(Timestamp::MAX);
        }
        span
    }

    /// Returns `span`, extended to the restart if the run crashed.
    pub fn span_with_crash(&self) -> Span {
        match self.end {
            RunEnd::Crashed { restart } => Span::between(self.span.first, restart),
            _ => self.span,
        }
    }

    /// Returns whether the run's first known policy was already in force before `time`.
    pub fn began_before(&self, time: Timestamp) -> bool {
        self.policies
            .first()
            .is_some_and(|rules| rules.since < time)
    }

    /// Returns the times in which the run logged nothing for too long.
    pub fn silences(&self) -> Vec<Span> {
        silences_between(self.slots.values().copied())
    }

    /// Divides `span` by policy.
    pub fn intervals(&self) -> Vec<PolicyInterval<'_>> {
        let mut intervals = Vec::new();
        let mut add = |first, last, rules| {
            let span = Span {
                first: self.span.first.max(first),
                last,
            };
            intervals.push(PolicyInterval { span, rules });
        };
        match self.policies.first() {
            None => add(self.span.first, self.span.last, None),
            // The second event of a run has its first policy, and it serves nothing before that.
            Some(rules) if rules.first_seq > 2 && self.span.first < rules.since => {
                add(self.span.first, rules.since, None);
            }
            Some(_) => {}
        }
        for (index, rules) in self.policies.iter().enumerate() {
            let next = self.policies.get(index + 1);
            let end = next.map_or(self.span.last, |next| next.since);
            // The events that are missing after this policy's last mention may include a reload.
            let gap = self.seqs.gaps().find(|gap| gap.first > rules.last_seq);
            match gap {
                Some(gap) if gap.times.first < end => {
                    add(rules.since, gap.times.first, Some(rules));
                    add(gap.times.first, end, None);
                }
                _ => add(rules.since, end, Some(rules)),
            }
        }
        intervals
    }
}

impl PolicyInterval<'_> {
    /// Returns the mode of `rule`, or `None` if it is not known.
    pub fn mode(&self, rule: RuleName) -> Option<Mode> {
        let Some(settings) = self.rules?.settings.get(<&str>::from(rule)) else {
            // The release that wrote the log did not have this rule.
            return Some(Mode::Off);
        };
        Mode::deserialize(&settings["mode"]).ok()
    }
}

/// Marks each run as crashed that has no stop, and is followed by a run of the same replica.
pub fn find_crashes(runs: &mut BTreeMap<String, Run>) {
    let mut crashes = Vec::new();
    for run in runs.values().filter(|run| run.end == RunEnd::Unknown) {
        let is_successor = |other: &&Run| {
            other.id != run.id && other.is_same_replica(run) && other.span.first >= run.span.last
        };
        let starts = runs
            .values()
            .filter(is_successor)
            .map(|next| next.span.first);
        if let Some(restart) = starts.min() {
            crashes.push((run.id.clone(), restart));
        }
    }
    for (id, restart) in crashes {
        if let Some(run) = runs.get_mut(&id) {
            run.end = RunEnd::Crashed { restart };
        }
    }
}

/// Returns the gaps of more than `MAX_SILENCE` between `spans`, which must be sorted by their
/// starts.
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
