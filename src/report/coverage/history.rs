//! What the log says about the gateways that wrote it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use jiff::Timestamp;
use serde_json::{Map, Value};

use super::runs::{MAX_SILENCE, Run, RunEnd};
use crate::report::input::legacy::{self, Omission};
use crate::report::time::{Period, Span, Tally};
use crate::telemetry::AuditEvent;

/// The runs in a log, and the lines that belong to none.
pub struct History {
    /// All of the gateway's events. If none has a number, the ordinary lines count too.
    pub lines: Tally,
    /// The request lines that are no events.
    pub ordinary_lines: Tally,
    /// The runs, by their ids.
    pub runs: BTreeMap<String, Run>,
    /// The time of the events that have no sequence number.
    unnumbered: Span,
    /// The policy that was logged last, with that time.
    latest_policy: Option<(Timestamp, Rc<Value>)>,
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
            ordinary_lines: Tally::default(),
            runs: BTreeMap::new(),
            unnumbered: Span::EMPTY,
            latest_policy: None,
            policies: HashMap::new(),
            shared_hosts: BTreeSet::new(),
        }
    }

    /// Records a line. Returns false if it is an event that has been recorded before.
    pub fn add(&mut self, event: &AuditEvent) -> bool {
        let time = event.time.0;
        self.lines.record(time);
        let policy = self.policy_in(event);
        if let Some(policy) = &policy
            && self
                .latest_policy
                .as_ref()
                .is_none_or(|(latest, _)| *latest <= time)
        {
            self.latest_policy = Some((time, policy.clone()));
        }
        let (Some(id), Some(seq)) = (event.run.as_deref(), event.seq) else {
            if legacy::lacks_its_number(event) {
                self.unnumbered.join(Span::at(time));
            }
            return true;
        };
        let run = match self.runs.get_mut(id) {
            Some(run) => run,
            None => self.runs.entry(id.to_owned()).or_insert(Run::new(id)),
        };
        run.add(event, seq.0, policy)
    }

    fn policy_in(&mut self, event: &AuditEvent) -> Option<Rc<Value>> {
        let rules = event.rules.as_ref()?.get();
        if !self.policies.contains_key(rules) {
            let mut policy: Map<String, Value> = serde_json::from_str(rules).ok()?;
            legacy::migrate_policy(&mut policy);
            self.policies
                .insert(rules.to_owned(), Rc::new(policy.into()));
        }
        self.policies.get(rules).cloned()
    }

    /// Draws the conclusions that need the whole log. Call it after the last line.
    pub fn finish(&mut self) {
        if self.runs.is_empty() {
            self.lines.add(self.ordinary_lines);
        }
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

    /// Returns whether some part of the log in `period` has this omission.
    pub fn has_omission(&self, omission: Omission, period: Period) -> bool {
        match omission {
            Omission::SequenceNumbers => self.runs.is_empty() || period.overlaps(self.unnumbered),
            Omission::Actions => self.runs_in(period).any(|run| !run.has_actions),
        }
    }

    /// Names a replica by its host, and adds its address if that host has several.
    pub fn name_of(&self, run: &Run) -> String {
        match &run.host {
            Some(host) if !self.shared_hosts.contains(host) => host.clone(),
            _ => run.replica(),
        }
    }

    /// Returns the policy that was logged last, whatever the period.
    pub fn latest_policy(&self) -> Option<&Value> {
        let (_, policy) = self.latest_policy.as_ref()?;
        Some(policy)
    }
}
