//! A guarded request on its way to a decision, and what its log line is to say.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Stop;
use crate::policy::Identity;
use crate::policy::{Decision, Facts, Grant, Mode, Policy, Resource, Route, Rule, Write};
use crate::request::Refusal;
use crate::request::token::Token;
use crate::telemetry::{METRICS, Room};
use crate::upstream::Reply;

pub enum Outcome {
    Granted(Grant),
    Refused(Refusal),
    /// Keystone has refused to show the item that the request is about, with this whole reply.
    Hidden(Reply),
}

pub struct Case {
    /// As it was when the request was matched.
    policy: Arc<Policy>,
    pub rule: &'static Rule,
    pub(super) mode: Mode,
    pub resource: Option<Resource>,
    pub(super) token: Option<Token>,
    pub caller: Option<Identity>,
    /// Those that the route names.
    pub(super) owners: Vec<String>,
    pub(super) write: Write,
    pub(super) grant: Option<Grant>,
    pub decision: Option<Decision>,
    /// Why the caller or the owner is not known.
    pub detail: Option<String>,
    /// It can touch nobody's items but the caller's.
    pub is_held: bool,
    pub shown: Option<BTreeSet<String>>,
    /// In the log's queue.
    pub room: Option<Room>,
}

impl Case {
    pub(super) fn new(policy: Arc<Policy>, rule: &'static Rule, mode: Mode) -> Self {
        Self {
            policy,
            rule,
            mode,
            resource: None,
            token: None,
            caller: None,
            owners: Vec::new(),
            write: Write::default(),
            grant: None,
            decision: None,
            detail: None,
            is_held: false,
            shown: None,
            room: None,
        }
    }

    /// The route, for as long as there is no decision.
    pub(super) fn open_route(&self) -> Option<&'static Route> {
        let resource = self.resource.as_ref().filter(|_| self.decision.is_none());
        Some(resource?.route)
    }

    pub(super) fn caller_id(&self) -> Option<&str> {
        Some(&self.caller.as_ref()?.user_id)
    }

    /// Whose item it is, or whom a write aims at.
    pub fn owner(&self) -> Option<&str> {
        match self.owners.first() {
            Some(owner) if Some(owner.as_str()) != self.caller_id() => Some(owner),
            _ if self.foreign_trust().is_some() => None,
            owner => self.write.user_id.as_ref().or(owner).map(String::as_str),
        }
    }

    /// The kind of change, for a rule that guards changes.
    pub fn change(&self) -> Option<&'static str> {
        Some(self.write.kind).filter(|kind| !kind.is_empty() && !self.rule.shows_items)
    }

    pub(super) fn foreign_trust(&self) -> Option<&str> {
        self.write.foreign_trust(self.caller.as_ref()?)
    }

    /// Has the policy decide by what is known.
    pub(super) fn decide(&mut self) -> Result<(), Stop> {
        let (Some(resource), Some(caller)) = (&self.resource, &self.caller) else {
            return Err(Refusal::Internal.into());
        };
        let facts = Facts {
            policy: &self.policy,
            rule: self.rule,
            resource,
            caller,
            owners: &self.owners,
            write: &self.write,
        };
        self.close(
            facts
                .decide()
                .map_or_else(Outcome::Refused, Outcome::Granted),
        )
    }

    /// Records the outcome, unless an earlier one stands, and acts on it.
    pub(super) fn close(&mut self, outcome: Outcome) -> Result<(), Stop> {
        let (grant, stop) = match outcome {
            Outcome::Granted(grant) => (Ok(grant), None),
            Outcome::Refused(refusal) => (Err(refusal), Some(Stop::Denied(refusal))),
            Outcome::Hidden(reply) => (
                Ok(Grant::KeystoneRefused),
                Some(Stop::Answered(reply.head, reply.body)),
            ),
        };
        if self.decision.is_none() {
            let decision = self.decision.insert(Decision::new(grant, self.mode));
            METRICS.record_decision(self.rule.name.into(), decision.outcome, decision.reason);
            (self.grant, self.is_held) = (grant.ok(), grant == Ok(Grant::Owner));
        }
        stop.map_or(Ok(()), |stop| self.stop(stop))
    }

    /// Nothing of another's is shown or changed unless that can be recorded.
    pub(super) fn reserve_room(&mut self) -> Result<(), Stop> {
        if self.room.is_none() && self.caller.is_some() {
            self.room = Room::reserve(self.shown.as_ref().map_or(0, BTreeSet::len));
            if self.room.is_none() {
                return self.stop(Refusal::LogFull.into());
            }
        }
        Ok(())
    }

    /// Audit mode takes every step that enforce mode does, and goes on where that would stop.
    fn stop(&self, stop: Stop) -> Result<(), Stop> {
        if self.mode == Mode::Enforce {
            Err(stop)
        } else {
            Ok(())
        }
    }
}
