//! The facts about one request, from which its events are derived.

use std::sync::Arc;

use super::delivery::{Access, Attempt, TokenStatus};
use super::inspection::Inspection;
use super::item::ListedItems;
use super::outcome::Progress;
use super::ownership::Ownership;
use super::write_lookups::WriteDetails;
use super::write_target::{WriteKind, WriteTarget};
use crate::exchange::{Abort, Caller, Findings, Subject};
use crate::policy::{AllowReason, Created, Decision, Handling, Identity, Reason, RuleName};
use crate::request::{Method, Rejection};
use crate::upstream::Backend;

/// What has happened to a request so far. It holds no conclusions.
pub struct Facts {
    pub method: Method,
    pub findings: Findings,
    /// The rule that records a write which no rule guards.
    pub observed_by: Option<RuleName>,
    /// Whether `changes` is on, which also records writes to the caller's own items.
    pub records_own_writes: bool,
    /// What the path of a guarded or observed write says.
    pub write_target: Option<Box<WriteTarget>>,
    /// What has been found out about a write just before it is sent.
    pub write_details: Option<Box<WriteDetails>>,
    pub inspection: Inspection,
    pub progress: Progress,
    /// The backend that replied, or else the last one that was tried.
    pub backend: Option<Arc<Backend>>,
    /// Whether the gateway answers with a denial, or with `log_full`.
    pub is_rejected: bool,
    /// The items in the reply, once it has been read for them.
    pub listed: Option<Box<ListedItems>>,
    /// What the request has created.
    pub created: Option<Box<Created>>,
    /// The trustor of a trust that a stored EC2 key names.
    pub trustor: Option<String>,
    /// The user who has changed their password by giving the old one.
    pub password_user: Option<Arc<Identity>>,
    /// Whether the reply issues a token, while `logins` is on.
    pub is_login: bool,
    /// The access key of an EC2 login.
    pub ec2_key: Option<String>,
    /// The sequence number of the request's `write started` event.
    pub started_seq: Option<u64>,
}

/// The log's `decision` and `reason`, and the rule that they belong to.
#[derive(Clone, Copy)]
pub struct LoggedDecision {
    pub rule: RuleName,
    pub decision: Decision,
    pub reason: Reason,
}

impl Facts {
    /// Returns the facts of a request whose head has just arrived.
    pub fn new(method: Method) -> Self {
        Self {
            method,
            findings: Findings::default(),
            observed_by: None,
            records_own_writes: false,
            write_target: None,
            write_details: None,
            inspection: Inspection::None,
            progress: Progress::NotSent,
            backend: None,
            is_rejected: false,
            listed: None,
            created: None,
            trustor: None,
            password_user: None,
            is_login: false,
            ec2_key: None,
            started_seq: None,
        }
    }

    /// Notes why the request ends without Keystone's reply.
    pub fn note_abort(&mut self, abort: &Abort) {
        match abort {
            Abort::Denied { .. } | Abort::Rejected(Rejection::LogFull) => self.is_rejected = true,
            Abort::Failed { error, .. } => self.findings.note_problem(error),
            Abort::LookupRefused(reply) => self.progress = Progress::LookupRefused(reply.status()),
            Abort::Rejected(_) | Abort::ClientGone => {}
        }
    }

    /// Returns whether any rule guards or records the request.
    pub fn is_recorded(&self) -> bool {
        self.findings.guard.is_some() || self.observed_by.is_some() || self.is_login
    }

    pub fn subject(&self) -> Option<&Subject> {
        self.findings.subject.as_deref()
    }

    /// Returns what the path says about a write whose route no rule defines.
    pub fn write_without_route(&self) -> Option<&WriteTarget> {
        if self.findings.resource.is_some() {
            return None;
        }
        self.write_target.as_deref()
    }

    /// Returns whether the request is a write of this kind.
    pub fn is_write_of(&self, kind: WriteKind) -> bool {
        self.write_target
            .as_ref()
            .is_some_and(|write| write.kind == kind)
    }

    /// Returns the user as whom Keystone has acted.
    pub fn caller(&self) -> Option<&Identity> {
        if self.is_login {
            return Some(&self.findings.new_token.as_ref()?.identity);
        }
        let of_token = self.findings.caller.identity();
        self.password_user.as_ref().or(of_token).map(Arc::as_ref)
    }

    /// Returns the user whose budget pays for the request. With impersonation that is the trustee,
    /// who could otherwise use up the trustor's.
    pub fn principal(&self) -> Option<&str> {
        let caller = self.caller()?;
        Some(caller.actor().unwrap_or(&caller.user_id))
    }

    pub fn token_status(&self) -> TokenStatus {
        match self.findings.caller {
            _ if self.password_user.is_some() => TokenStatus::Valid,
            Caller::Identified(_) => TokenStatus::Valid,
            Caller::Unchecked => TokenStatus::Unchecked,
            Caller::Anonymous => TokenStatus::MissingOrInvalid,
        }
    }

    /// Returns the rule that the event names.
    pub fn rule(&self) -> Option<RuleName> {
        match self.decision() {
            Some(made) => Some(made.rule),
            None => Some(self.findings.guard.as_ref()?.rule.name),
        }
    }

    /// Returns the decision to log. A guarded request that ends early has none.
    pub fn decision(&self) -> Option<LoggedDecision> {
        let of_guard = self.decision_of_guard();
        // `report rollout` still needs a login that enforce mode would deny for its spelling.
        if self.is_login && !of_guard.is_some_and(|made| made.decision.is_dry_run()) {
            return Some(LoggedDecision::allow(RuleName::Logins, Reason::Recorded));
        }
        let Some(rule) = self.observed_by else {
            return of_guard;
        };
        let reason = if rule.is_record_only() {
            Reason::Recorded
        } else if self.is_caller_an_owner() {
            Reason::Allowed(AllowReason::Owner)
        } else {
            Reason::Deletion
        };
        Some(LoggedDecision::allow(rule, reason))
    }

    fn decision_of_guard(&self) -> Option<LoggedDecision> {
        let evaluation = self.findings.evaluations()?.decisive();
        let mut decision = evaluation.decision();
        if evaluation.result == Ok(AllowReason::KeystoneRefused) && self.progress.has_passed() {
            // Keystone refused the lookup but served the request, which enforce mode never sends.
            decision = Decision::WouldDeny;
        }
        Some(LoggedDecision {
            rule: evaluation.rule,
            decision,
            reason: evaluation.reason(),
        })
    }

    fn is_caller_an_owner(&self) -> bool {
        match (self.subject(), self.caller()) {
            (Some(subject), Some(caller)) => subject.owners.contains(&caller.user_id),
            _ => false,
        }
    }

    /// Returns what the delivery of events depends on, if a rule guards or records the request.
    pub fn attempt(&self) -> Option<Attempt> {
        let effect = self.effect()?;
        let access = if self.is_login {
            Access::Login
        } else if !self.method.is_write() {
            Access::Read
        } else if effect.target == Ownership::Own {
            Access::OwnWrite
        } else {
            Access::OtherWrite
        };
        let guard = self.findings.guard.as_ref();
        Some(Attempt {
            access,
            outcome: effect.outcome(),
            token: self.token_status(),
            is_enforced: guard.is_some_and(|guard| guard.rule.handling == Handling::Enforce),
            is_dry_run: self
                .decision_of_guard()
                .is_some_and(|made| made.decision.is_dry_run()),
            records_own_writes: self.records_own_writes,
            has_start_event: self.started_seq.is_some(),
            has_succeeded: matches!(self.progress, Progress::Replied(..400)),
        })
    }
}

impl LoggedDecision {
    fn allow(rule: RuleName, reason: Reason) -> Self {
        Self {
            rule,
            decision: Decision::Allow,
            reason,
        }
    }
}
