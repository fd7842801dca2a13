//! Takes a request through the stages to a verdict.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::HeaderMap;

use crate::identity::{Identities, Identity, Unidentified};
use crate::keystone::Fault;
use crate::policy::{Exemption, Grant, Mode, Permitted, Policy};
use crate::refusal::Refusal;
use crate::request::ListRequest;
use crate::request::target::{self, ListTarget};
use crate::request::token::Token;
use crate::telemetry::METRICS;

pub struct Gate {
    policy: ArcSwap<Policy>,
    pub identities: Arc<Identities>,
}

#[derive(Default)]
pub enum Verdict {
    /// Not judged yet. Such a request goes nowhere.
    #[default]
    Pending,
    Unguarded,
    Guarded(Box<Judgement>),
}

/// The decision on a guarded request, and what was found on the way to it.
pub struct Judgement {
    pub findings: Findings,
    outcome: Result<Permitted<ListRequest>, Refusal>,
    mode: Mode,
}

#[derive(Default)]
pub struct Findings {
    pub target: Option<ListTarget>,
    pub caller: Option<Arc<Identity>>,
    /// Why introspection failed.
    pub fault: Option<Fault>,
}

/// What to do with a request.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// Forward it unchanged.
    AsSent,
    /// Forward what the policy checked in its place.
    Checked(&'a Permitted<ListRequest>),
    /// Answer it with this caller's own trusts.
    OwnList(&'a Permitted<ListRequest>, &'a Identity),
    Refuse(Refusal),
}

impl Gate {
    pub fn new(policy: Policy, identities: Identities) -> Self {
        Self {
            policy: ArcSwap::from_pointee(policy),
            identities: Arc::new(identities),
        }
    }

    pub fn set_policy(&self, policy: Policy) {
        self.policy.store(Arc::new(policy));
    }

    pub async fn judge(&self, method: &str, target: &[u8], headers: &HeaderMap) -> Verdict {
        let Some(target) = target::classify(method, target).transpose() else {
            return Verdict::Unguarded;
        };
        let mut findings = Findings::default();
        let identified = self.identify(target, headers, &mut findings).await;
        let policy = self.policy.load();
        let outcome = identified
            .and_then(|(request, caller)| policy.decide(findings.caller.insert(caller), request));
        let judgement = Box::new(Judgement {
            findings,
            outcome,
            mode: policy.mode,
        });
        METRICS.record_decision(judgement.decision(), judgement.reason());
        Verdict::Guarded(judgement)
    }

    async fn identify(
        &self,
        target: Result<ListTarget, Refusal>,
        headers: &HeaderMap,
        findings: &mut Findings,
    ) -> Result<(ListRequest, Arc<Identity>), Refusal> {
        let target = findings.target.insert(target?).clone();
        let token = Token::of_caller(headers)?;
        let caller = self.identities.identify(&token).await.map_err(|reason| {
            if let Unidentified::Failed(fault) = &reason {
                findings.fault = Some(fault.clone());
            }
            reason.refusal()
        })?;
        Ok((ListRequest { target, token }, caller))
    }
}

impl Verdict {
    pub fn judgement(&self) -> Option<&Judgement> {
        match self {
            Self::Guarded(judgement) => Some(judgement),
            Self::Pending | Self::Unguarded => None,
        }
    }

    /// Whether the gateway treats the request as a list, and not just as something to forward.
    pub fn is_enforced_list(&self) -> bool {
        self.judgement().is_some_and(|judgement| {
            judgement.mode == Mode::Enforce && judgement.findings.target.is_some()
        })
    }

    pub fn route(&self) -> Route<'_> {
        match self {
            Self::Pending => Route::Refuse(Refusal::Internal),
            Self::Unguarded => Route::AsSent,
            Self::Guarded(judgement) => judgement.route(),
        }
    }
}

impl Judgement {
    fn route(&self) -> Route<'_> {
        match (&self.outcome, &self.findings.caller) {
            _ if self.mode == Mode::Audit => Route::AsSent,
            (Err(refusal), _) => Route::Refuse(*refusal),
            (Ok(permitted), _) if permitted.grant() != Grant::OwnList => Route::Checked(permitted),
            (Ok(permitted), Some(caller)) => Route::OwnList(permitted, caller),
            (Ok(_), None) => Route::Refuse(Refusal::Internal),
        }
    }

    /// What was decided, as logs and metrics name it.
    pub fn decision(&self) -> &'static str {
        match (self.outcome.as_ref().map(Permitted::grant), self.mode) {
            (Ok(Grant::OwnFilter | Grant::Unfiltered), _) => "allow",
            (Ok(Grant::Exempt(_)), _) => "exempt",
            (Ok(Grant::OwnList), Mode::Enforce) => "merge",
            (Ok(Grant::OwnList), Mode::Audit) => "would_merge",
            (Err(_), Mode::Enforce) => "deny",
            (Err(_), Mode::Audit) => "would_deny",
        }
    }

    /// Why, as logs and metrics name it.
    pub fn reason(&self) -> &'static str {
        match self.outcome.as_ref().map(Permitted::grant) {
            Ok(Grant::OwnFilter) => "own_filter",
            Ok(Grant::Unfiltered | Grant::OwnList) => "unfiltered",
            Ok(Grant::Exempt(Exemption::User)) => "exempt_user",
            Ok(Grant::Exempt(Exemption::Role)) => "exempt_role",
            Ok(Grant::Exempt(Exemption::SystemRole)) => "exempt_system_role",
            Err(refusal) => refusal.reason(),
        }
    }
}
