//! What has been found out about a request so far.

use std::fmt::Display;
use std::sync::Arc;

use http::HeaderValue;

use super::Subject;
use crate::identity::Unidentified;
use crate::keystone::{IntrospectionError, TokenDetails};
use crate::policy::{ActiveRule, Evaluations, Identity, Item, Owners, Resource};
use crate::upstream::Backend;

/// The facts about one request. A request can be cancelled at any await point, so each fact is
/// noted here as soon as it is known. No decision of `authz` reads them.
#[derive(Default)]
pub struct Findings {
    /// It is `None` if no rule guards the request.
    pub guard: Option<Guard>,
    /// It is `None` if no rule has the request's route, or if its target is ambiguous.
    pub resource: Option<Resource>,
    pub caller: Caller,
    pub subject: Option<Arc<Subject>>,
    /// The owners of the one item in the reply to a write.
    pub owners_in_reply: Option<Owners>,
    /// It is set if the reply is a list of trusts that is checked against its filter.
    pub list: Option<ListFindings>,
    /// The token that the reply issues.
    pub new_token: Option<Box<TokenDetails>>,
    /// What went wrong in a call to Keystone.
    pub problem: Option<String>,
    /// The last backend that was asked about a token whose user is not known.
    pub introspection_backend: Option<Arc<Backend>>,
    /// The `Retry-After` with which Keystone has refused an introspection.
    pub retry_after: Option<HeaderValue>,
}

/// The rule that guards a request, and its result.
pub struct Guard {
    pub rule: ActiveRule,
    /// It is `None` while the decision waits for the body or the reply.
    pub evaluations: Option<Evaluations>,
    /// The domain that the token is scoped to, if the user whom the request changes is in it too.
    pub shared_domain: Option<String>,
    /// The comment of the temporary exemption that applies.
    pub comment: Option<String>,
}

/// What the check of a list has found so far.
#[derive(Default)]
pub struct ListFindings {
    /// Whether a trust does not match the list's filter.
    pub has_mismatch: bool,
    /// Whether audit mode passes on a reply that is no readable list.
    pub is_unreadable: bool,
    /// Whether the client gets the start of the list before its end has been checked.
    pub is_streamed: bool,
    /// The trusts that the client gets, and that may not be its own.
    pub trusts_of_others: Vec<Item>,
    pub has_more_trusts_of_others: bool,
}

/// What is known about the sender of a request.
#[derive(Default)]
pub enum Caller {
    /// There is no token, it is invalid, or it has not been looked at.
    #[default]
    Anonymous,
    /// Introspection failed or was refused, so the token may be valid.
    Unchecked,
    Identified(Arc<Identity>),
}

impl Findings {
    /// Notes what went wrong in a call to Keystone.
    pub fn note_problem(&mut self, problem: impl Display) {
        self.problem = Some(problem.to_string());
    }

    /// Notes why the token's user is not known.
    pub fn note_unidentified(&mut self, cause: &Unidentified) {
        if cause.error.is_inconclusive() {
            self.caller = Caller::Unchecked;
        }
        self.introspection_backend.clone_from(&cause.backend);
        match &cause.error {
            IntrospectionError::Refused(refusal) => {
                self.problem = refusal.reason.as_deref().map(Into::into);
            }
            IntrospectionError::Failed(failure) => {
                self.note_problem(failure);
                self.retry_after = failure.retry_after();
            }
            IntrospectionError::Busy => {}
        }
    }

    /// Returns the results of the rules, once there are any.
    pub fn evaluations(&self) -> Option<Evaluations> {
        self.guard.as_ref()?.evaluations
    }
}

impl Guard {
    /// Returns the guard of a request that has not been decided yet.
    pub fn new(rule: ActiveRule) -> Self {
        Self {
            rule,
            evaluations: None,
            shared_domain: None,
            comment: None,
        }
    }
}

impl Caller {
    /// Returns the token's identity, if it is known.
    pub fn identity(&self) -> Option<&Arc<Identity>> {
        match self {
            Self::Identified(identity) => Some(identity),
            Self::Anonymous | Self::Unchecked => None,
        }
    }
}
