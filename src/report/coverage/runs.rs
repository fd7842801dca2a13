//! What the audit log says about each run of the gateway: when it was active, which events are
//! missing, and which policies were in force.

use std::collections::BTreeMap;
use std::rc::Rc;

use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::Value;

use super::seq_set::SeqSet;
use crate::policy::{Mode, RuleName};
use crate::report::input::legacy;
use crate::report::time::Span;
use crate::telemetry::{AuditEvent, EventKind};

/// The longest normal time between two events of a run. A run logs its policy every ten minutes.
pub const MAX_SILENCE: SignedDuration = SignedDuration::from_mins(20);
/// This is shorter than `MAX_SILENCE`, so that no silence can lie within one slot.
const SLOT_SECONDS: i64 = 10 * 60;

/// One process of the gateway, from its start to its end.
pub struct Run {
    id: String,
    /// The machine's name, if the log has it.
    pub host: Option<String>,
    pub listen: Option<String>,
    /// Whether its events have `action` and `sensitive`, and the facts that go with them.
    pub has_actions: bool,
    /// The time from its first event in the log to its last.
    pub span: Span,
    pub seqs: SeqSet,
    /// Why the gateway dropped the events of a gap, by the number of the event after that gap.
    pub gap_causes: BTreeMap<u64, String>,
    pub end: RunEnd,
    /// The span of its events in each slot of time that has any.
    slots: BTreeMap<i64, Span>,
    /// Its policies, by the time at which they took effect and the address of their settings.
    policies: BTreeMap<(Timestamp, *const Value), LoggedPolicy>,
}

/// How a run ended.
#[derive(Clone, Copy, PartialEq)]
pub enum RunEnd {
    Stopped,
    /// It has no `stopped` event, and the same replica started again at `restart`.
    Crashed {
        restart: Timestamp,
    },
    /// Its last event is near the end of the log, so it may still be running.
    Running,
    /// It has neither a `stopped` event nor a successor.
    Unknown,
}

/// One policy, as the `rules in force` events describe it.
pub struct LoggedPolicy {
    pub settings: Rc<Value>,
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
            has_actions: false,
            span: Span::EMPTY,
            seqs: SeqSet::default(),
            gap_causes: BTreeMap::new(),
            end: RunEnd::Unknown,
            slots: BTreeMap::new(),
            policies: BTreeMap::new(),
        }
    }

    /// Records the event with number `seq`. Returns false if it has been recorded before.
    pub fn add(&mut self, event: &AuditEvent, seq: u64, policy: Option<Rc<Value>>) -> bool {
        let time = event.time.0;
        self.span.join(Span::at(time));
        let slot = self.slots.entry(time.as_second() / SLOT_SECONDS);
        slot.or_insert(Span::EMPTY).join(Span::at(time));

        // A log shipper may add a `host` of its own to other events.
        if let Some(listen) = event.listen.as_deref() {
            self.listen = Some(listen.to_owned());
            self.host = event.host.as_deref().map(str::to_owned);
        }
        self.has_actions |= legacy::shows_actions_are_logged(event);
        if let Some(settings) = policy {
            self.record_policy(settings, event.since.unwrap_or(event.time).0, seq);
        }
        if matches!(
            event.kind,
            EventKind::Stopped | EventKind::StoppedAtDeadline
        ) {
            self.end = RunEnd::Stopped;
        }
        if let Some(cause) = event.gap_cause.as_deref() {
            self.gap_causes.insert(seq, cause.to_owned());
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

    fn record_policy(&mut self, settings: Rc<Value>, since: Timestamp, seq: u64) {
        let entry = self.policies.entry((since, Rc::as_ptr(&settings)));
        let known = entry.or_insert(LoggedPolicy {
            settings,
            since,
            first_seq: seq,
            last_seq: seq,
        });
        known.first_seq = known.first_seq.min(seq);
        known.last_seq = known.last_seq.max(seq);
    }

    /// Returns its policies in the order in which they took effect. That goes by their numbers,
    /// because a clock can be set back.
    pub fn policies(&self) -> Vec<&LoggedPolicy> {
        let mut policies = Vec::from_iter(self.policies.values());
        policies.sort_by_key(|policy| policy.first_seq);
        policies
    }

    /// Returns the time in which the run may have served requests. That is longer than `span` if
    /// its start or its end is not in the log.
    pub fn possible_span(&self) -> Span {
        let mut span = self.span_with_crash();
        if self.seqs.missing_at_start() > 0 {
            span.first = Timestamp::MIN;
        }
        if matches!(self.end, RunEnd::Running | RunEnd::Unknown) {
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
        self.policies.keys().any(|&(since, _)| since < time)
    }

    /// Returns the times in which the run was logging. A long silence ends one.
    pub fn active_spans(&self) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for &slot in self.slots.values() {
            match spans.last_mut() {
                Some(span) if slot.first.duration_since(span.last) <= MAX_SILENCE => {
                    span.join(slot)
                }
                _ => spans.push(slot),
            }
        }
        spans
    }

    /// Divides `span` by policy.
    pub fn intervals(&self) -> Vec<PolicyInterval<'_>> {
        let mut intervals = Vec::new();
        let mut add = |start, end, rules| {
            let mut span = Span::between(start, end);
            span.first = span.first.max(self.span.first);
            intervals.push(PolicyInterval { span, rules });
        };
        let policies = self.policies();
        match policies.first() {
            None => add(self.span.first, self.span.last, None),
            // The second event of a run has its first policy, and it serves nothing before that.
            Some(rules) if rules.first_seq > 2 && self.span.first < rules.since => {
                add(self.span.first, rules.since, None);
            }
            Some(_) => {}
        }
        for (index, &rules) in policies.iter().enumerate() {
            let next = policies.get(index + 1);
            let end = next.map_or(self.span.last, |next| next.since);
            // The events that are missing after this policy's last mention may include a reload.
            match self.seqs.gap_after(rules.last_seq) {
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
    /// Returns whether `rule` is known to be off.
    pub fn is_off(&self, rule: RuleName) -> bool {
        self.mode(rule) == Some(Mode::Off)
    }

    /// Returns the mode of `rule`, or `None` if it is not known.
    pub fn mode(&self, rule: RuleName) -> Option<Mode> {
        let settings = &self.rules?.settings[<&str>::from(rule)];
        Mode::deserialize(&settings["mode"]).ok()
    }
}
