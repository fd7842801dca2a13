//! What the log says about the gateways that wrote it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use jiff::Timestamp;
use serde_json::{Map, Value};

use super::runs::{MAX_SILENCE, Run, RunEnd};
use crate::report::time::{Period, Span, Tally};
use crate::telemetry::{AuditEvent, EventKind};

/// The key under which a policy has its temporary exemptions, beside its rules.
pub const TEMPORARY_EXEMPTIONS: &str = "temporary_exemptions";

/// The runs in a log, and the lines that belong to none.
pub struct History {
    /// All of the gateway's events and request lines.
    pub lines: Tally,
    /// The runs, by their ids.
    pub runs: BTreeMap<String, Run>,
    /// The time of the events that have no sequence number, as before release 0.3.0.
    pub unnumbered: Span,
    /// The `rules in force` events among those.
    pub unnumbered_policies: BTreeMap<Timestamp, Rc<Value>>,
    /// Each distinct policy, by its JSON. Thousands of runs can have the same one.
    policies: HashMap<String, Rc<Value>>,
    /// The hosts on which several replicas listen.
    shared_hosts: BTreeSet<String>,
}

impl History {
    /// Creates the history of an empty log.
    pub fn new() -> Self {
        Self {
            lines: Tally::default(),
            runs: BTreeMap::new(),
            unnumbered: Span::EMPTY,
            unnumbered_policies: BTreeMap::new(),
            policies: HashMap::new(),
            shared_hosts: BTreeSet::new(),
        }
    }

    /// Records a line. Returns false if it is an event that has been recorded before.
    pub fn add(&mut self, event: &AuditEvent) -> bool {
        self.lines.record(event.time.0);
        let policy = self.policy_in(event);
        let (Some(id), Some(seq)) = (event.run.as_deref(), event.seq) else {
            self.add_unnumbered(event, policy);
            return true;
        };
        let run = match self.runs.get_mut(id) {
            Some(run) => run,
            None => self.runs.entry(id.to_owned()).or_insert(Run::new(id)),
        };
        run.add(event, seq.0, policy)
    }

    fn add_unnumbered(&mut self, line: &AuditEvent, policy: Option<Rc<Value>>) {
        let time = line.time.0;
        // Since 0.3.0, a guarded request is numbered whenever it could matter to a report.
        let needs_number = match line.kind {
            EventKind::Request => match line.outcome {
                Some(outcome) => outcome.took_effect(),
                None => line.decision.is_some(),
            },
            EventKind::LinesDropped => false,
            _ => true,
        };
        if needs_number {
            self.unnumbered.join(Span::at(time));
        }
        if let Some(policy) = policy {
            self.unnumbered_policies.insert(time, policy);
        }
    }

    fn policy_in(&mut self, event: &AuditEvent) -> Option<Rc<Value>> {
        let rules = event.rules.as_ref()?.get();
        let temporary = event
            .temporary_exemptions
            .as_ref()
            .map_or("[]", |it| it.get());
        let key = format!("{rules}{temporary}");
        if !self.policies.contains_key(&key) {
            let mut policy: Map<String, Value> = serde_json::from_str(rules).ok()?;
            policy.insert(
                TEMPORARY_EXEMPTIONS.into(),
                serde_json::from_str(temporary).ok()?,
            );
            self.policies.insert(key.clone(), Rc::new(policy.into()));
        }
        self.policies.get(&key).cloned()
    }

    /// Draws the conclusions that need the whole log. Call it after the last line.
    pub fn finish(&mut self) {
        let mut addresses = HashMap::new();
        for run in self.runs.values() {
            if let Some(host) = &run.host
                && *addresses.entry(host).or_insert(&run.listen) != &run.listen
            {
                self.shared_hosts.insert(host.clone());
            }
        }
        let restarts = self.restarts();
        let log_ends = self.lines.span.last;
        for (run, restart) in self.runs.values_mut().zip(restarts) {
            run.end = match restart {
                _ if run.end == RunEnd::Stopped => RunEnd::Stopped,
                Some(restart) => RunEnd::Crashed { restart },
                None if log_ends.duration_since(run.span.last) <= MAX_SILENCE => RunEnd::Running,
                None => RunEnd::Unknown,
            };
        }
    }

    /// Returns, for each run, the time at which its replica started again. A run that names no host
    /// can be on any.
    fn restarts(&self) -> Vec<Option<Timestamp>> {
        type Starts = BTreeSet<(Timestamp, usize)>;
        let mut by_address: HashMap<_, Starts> = HashMap::new();
        let mut by_replica: HashMap<_, Starts> = HashMap::new();
        for (index, run) in self.runs.values().enumerate() {
            let start = (run.span.first, index);
            by_address.entry(&run.listen).or_default().insert(start);
            let replica = (&run.listen, &run.host);
            by_replica.entry(replica).or_default().insert(start);
        }
        let restart_of = |(index, run): (usize, &Run)| {
            run.listen.as_ref()?;
            let candidates = match run.host {
                Some(_) => [&run.host, &None].map(|host| by_replica.get(&(&run.listen, host))),
                None => [by_address.get(&run.listen), None],
            };
            let next_start = |starts: &Starts| {
                let mut later = starts.range((run.span.last, 0)..);
                later.find(|start| start.1 != index).map(|start| start.0)
            };
            candidates
                .into_iter()
                .flatten()
                .filter_map(next_start)
                .min()
        };
        self.runs.values().enumerate().map(restart_of).collect()
    }

    /// Returns the time from the first numbered event to the last, or else that of all lines.
    pub fn available(&self) -> Span {
        if self.runs.is_empty() {
            return self.lines.span;
        }
        self.runs.values().map(|run| run.span).collect()
    }

    /// Iterates over the runs that may have served requests during `period`.
    pub fn runs_in(&self, period: Period) -> impl Iterator<Item = &Run> {
        let runs = self.runs.values();
        runs.filter(move |run| period.overlaps(run.possible_span()))
    }

    /// Returns the time of the runs in `period` that are of a release before 0.6.0, if there are any.
    pub fn time_without_actions(&self, period: Period) -> Option<Span> {
        let older = self.runs_in(period).filter(|run| !run.has_actions);
        let span: Span = older.map(|run| run.span).collect();
        (!span.is_empty()).then_some(span)
    }

    /// Names a replica by its host, and adds its address if that host has several.
    pub fn name_of(&self, run: &Run) -> String {
        match &run.host {
            Some(host) if !self.shared_hosts.contains(host) => host.clone(),
            _ => run.replica(),
        }
    }

    /// Returns the policy of the run that logged last, whatever the period.
    pub fn latest_policy(&self) -> Option<&Value> {
        let policy = match self.runs.values().max_by_key(|run| run.span.last) {
            Some(run) => &run.policies().last()?.settings,
            None => self.unnumbered_policies.values().next_back()?,
        };
        Some(policy)
    }
}
