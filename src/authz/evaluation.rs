//! Policy evaluation for one request. Nothing in this file does I/O or writes to the log.

use http::Method;

use super::authz_request::AuthzRequest;
use super::ownership::{Ownership, ownership};
use crate::policy::{
    AllowReason, ChangeSource, Evaluation, Evaluations, Handling, OwnerSource, Owners, RuleName,
    WriteRequest,
};
use crate::request::Rejection;

/// What a request changes, or the error for a body that is ambiguous.
pub type ParsedWrite = Result<Option<WriteRequest>, Rejection>;

/// The change that a read makes.
pub const NO_WRITE: ParsedWrite = Ok(None);

/// A request that has an evaluation, which has not been enforced yet.
pub struct Evaluated {
    pub authz: AuthzRequest,
    /// The item's owners. It is empty if the route has none, or they are not known.
    pub owners: Owners,
    /// What the request changes. It is `None` for a read or a deletion, and if the body was not parsed.
    pub write: Option<WriteRequest>,
    /// The result of the route's own rule.
    pub evaluation: Evaluation,
    /// The result that decides the request, which can be that of a second rule.
    pub decisive: Evaluation,
    /// Whose items the request targets.
    pub target_ownership: Ownership,
}

impl AuthzRequest {
    /// Returns what the request changes. `body` is parsed only if the route's change depends on it.
    pub fn parse_write(&self, body: &[u8]) -> ParsedWrite {
        match self.resource.route.change {
            ChangeSource::Nothing | ChangeSource::Deletion => Ok(None),
            ChangeSource::Always(kind) => Ok(Some(WriteRequest::new(kind))),
            ChangeSource::InBody(parse) => parse(body).map(Some).ok_or(Rejection::AmbiguousBody),
        }
    }

    /// Evaluates the policy for an item with these `owners`.
    pub fn evaluate(self, owners: Owners, write: ParsedWrite) -> Evaluated {
        let write = match write {
            Ok(write) => write,
            Err(rejection) => return self.with_result(Err(rejection), owners),
        };
        let evaluation = self.evaluate_policy(&owners, write.as_ref());
        Evaluated::new(self, owners, write, evaluation)
    }

    /// Sets the result directly, for a request that lacks an input that the policy needs.
    pub fn with_result(self, result: Result<AllowReason, Rejection>, owners: Owners) -> Evaluated {
        let evaluation = self.active_rule.evaluation(result).into();
        let write = None;
        Evaluated::new(self, owners, write, evaluation)
    }
}

impl Evaluated {
    fn new(
        authz: AuthzRequest,
        owners: Owners,
        write: Option<WriteRequest>,
        evaluations: Evaluations,
    ) -> Self {
        let evaluation = evaluations.of_route;
        let items = named_items(&authz, &owners, write.as_ref(), evaluation);
        let target_ownership = ownership(Some(&authz.caller), items.as_deref());
        Self {
            authz,
            owners,
            write,
            evaluation,
            decisive: evaluations.decisive(),
            target_ownership,
        }
    }

    /// Returns whether this is a read that can return only the caller's own items, so that its
    /// reply need not be inspected. `sent_target` is the client's spelling of the target.
    pub fn is_scoped_to_caller(&self, sent_target: &[u8]) -> bool {
        let is_scoped_to_target = match self.evaluation.result {
            Ok(AllowReason::Owner) => true,
            // Audit mode sends the client's spelling, in which Keystone may not find the filter.
            Ok(AllowReason::OwnFilter) => {
                self.evaluation.handling == Handling::Enforce
                    || self.authz.resource.target.as_str().as_bytes() == sent_target
            }
            _ => self.evaluation.adds_a_filter(),
        };
        self.write.is_none() && is_scoped_to_target && self.target_ownership == Ownership::Own
    }

    /// Returns whether this is a creation that gets an event, and whose reply has the new item's id.
    pub fn needs_new_id(&self) -> bool {
        let is_recorded =
            self.target_ownership != Ownership::Own || self.authz.policy.is_on(RuleName::Changes);
        self.authz.resource.method == Method::POST && is_recorded
    }

    /// Returns the log's `trustee`: the second party of another user's trust that is being deleted.
    pub fn trustee(&self) -> Option<&String> {
        let Ownership::Others(others) = &self.target_ownership else {
            return None;
        };
        let trustee = self.owners.get(1)?;
        (self.authz.resource.route.is_deletion() && others.contains(trustee)).then_some(trustee)
    }

    /// Returns the log's `owner`: another user if the request names one, and otherwise the caller.
    /// A request that may reach other users' items has none, so that it does not look harmless.
    pub fn owner(&self) -> Option<&str> {
        let in_body = self.write.as_ref().and_then(|write| write.user_id.as_ref());
        let mut named = self.owners.first().into_iter().chain(in_body);
        if let Some(another) = named
            .clone()
            .find(|user| **user != self.authz.caller.user_id)
        {
            return Some(another);
        }
        let caller = named.next()?;
        if self.target_ownership == Ownership::Unknown {
            return None;
        }
        Some(caller)
    }
}

/// Returns the owners of each item that the request targets, or `None` if they could be anyone.
fn named_items(
    authz: &AuthzRequest,
    owners: &Owners,
    write: Option<&WriteRequest>,
    evaluation: Evaluation,
) -> Option<Vec<Owners>> {
    let AuthzRequest {
        resource, caller, ..
    } = authz;
    let mut items = Vec::new();
    match resource.route.owners {
        OwnerSource::Nowhere => {}
        OwnerSource::InFilters if evaluation.adds_a_filter() => {
            items.push(vec![caller.user_id.clone()])
        }
        OwnerSource::InFilters => {
            for user in resource.target.filtered_users() {
                items.push(vec![user.clone()]);
            }
        }
        _ if owners.is_empty() => return None,
        _ => items.push(owners.clone()),
    }
    match write {
        Some(write) if write.names_another_trust(caller) => return None,
        Some(write) => items.extend(write.user_id.clone().map(|user| vec![user])),
        // A body that could not be read may name anybody.
        None if matches!(resource.route.change, ChangeSource::InBody(_)) => return None,
        None => {}
    }
    if items.is_empty() {
        return None;
    }
    Some(items)
}
