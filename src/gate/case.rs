//! A guarded request whose target and caller are known, and the step from there to a verdict.

use std::sync::Arc;

use super::Stop;
use super::decided::Decided;
use super::outbound::{Canonical, Form, ReplyUse};
use crate::policy::{
    AllowReason, ChangeSource, Identity, Mode, Outcome, OwnerSource, Owners, Policy, PolicyInput,
    Resource, Rule, Verdict, WriteRequest,
};
use crate::request::Rejection;
use crate::request::token::Token;
use crate::telemetry::Record;

/// For a decision that needs no body.
pub const NO_BODY: &[u8] = &[];
/// For a log line that lists no users as shown.
pub const NO_USERS: usize = 0;

/// The rule that a request falls under, and that rule's mode.
#[derive(Clone, Copy)]
pub struct Guard {
    pub rule: &'static Rule,
    pub mode: Mode,
}

pub struct Case {
    /// As it was when the request came. A reload changes nothing for a request under way.
    pub policy: Arc<Policy>,
    pub guard: Guard,
    pub resource: Resource,
    pub token: Token,
    pub caller: Identity,
}

/// Notes a verdict, and stops the request if it is a refusal that is enforced.
pub fn apply(verdict: Verdict, record: &mut Record) -> Result<(), Stop> {
    record.note_rule(verdict.rule);
    record.note_decision(verdict.decision(), verdict.reason());
    if let Some(rejection) = verdict.enforced_rejection() {
        record.note_outcome(Outcome::Refused);
        return Err(Stop::denied(rejection));
    }
    Ok(())
}

impl Guard {
    pub fn verdict(self, result: Result<AllowReason, Rejection>) -> Verdict {
        Verdict {
            rule: self.rule.name,
            mode: self.mode,
            result,
        }
    }

    /// For a request that may touch another's items.
    pub fn reply_use(self) -> ReplyUse {
        if self.rule.shows_items {
            ReplyUse::Inspected
        } else {
            ReplyUse::Forwarded
        }
    }

    /// In enforce mode, nothing of another's is shown or changed unless that can be recorded.
    pub fn reserve_room(self, users: usize, record: &mut Record) -> Result<(), Stop> {
        let has_room = record.reserve_room(users).is_ok();
        if !has_room && self.mode == Mode::Enforce {
            record.note_outcome(Outcome::Refused);
            return Err(Rejection::LogFull.into());
        }
        Ok(())
    }
}

impl Case {
    /// It is empty unless the route has its owner in the path.
    pub fn owners_in_path(&self) -> Owners {
        match self.resource.route.owners {
            OwnerSource::InPath(up) => self.resource.target.segment(up).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Reads `body` if the route's change is in it, and has the policy decide.
    pub fn decide(self, owners: Owners, body: &[u8]) -> Decided {
        let write = match self.resource.route.change {
            ChangeSource::Nothing => None,
            ChangeSource::Always(kind) => Some(WriteRequest::new(kind)),
            ChangeSource::InBody(read) => match read(body) {
                Some(write) => Some(write),
                None => return self.rule_without_policy(Err(Rejection::AmbiguousBody), owners),
            },
        };
        let verdict = self.ask_policy(&owners, write.as_ref());
        Decided::new(self, owners, write, verdict)
    }

    /// For a request that lacks something which the policy would need.
    pub fn rule_without_policy(
        self,
        result: Result<AllowReason, Rejection>,
        owners: Owners,
    ) -> Decided {
        let verdict = self.guard.verdict(result);
        let write = None;
        Decided::new(self, owners, write, verdict)
    }

    pub fn ask_policy(&self, owners: &[String], write: Option<&WriteRequest>) -> Verdict {
        let input = PolicyInput {
            policy: &self.policy,
            rule: self.guard.rule,
            resource: &self.resource,
            caller: &self.caller,
            owners,
            write,
        };
        input.evaluate()
    }

    pub fn form(&self, reply_use: ReplyUse) -> Form {
        if self.guard.mode == Mode::Enforce {
            Form::Canonical(self.canonical(reply_use))
        } else {
            Form::AsSent(reply_use)
        }
    }

    pub fn canonical(&self, reply_use: ReplyUse) -> Canonical {
        Canonical {
            method: self.resource.method,
            target: self.resource.target.clone(),
            token: self.token.clone(),
            reply_use,
        }
    }
}
