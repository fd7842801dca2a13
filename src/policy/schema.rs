//! The types of the rule table's entries.

use super::body::{ChangeKind, WriteRequest};
use super::decision::{AllowReason, Exemption, Reason};
use super::evaluate::nobody;
use super::{ItemKind, PolicyInput, RuleName};
use crate::request::target::Filters;
use crate::request::{Method, Rejection};

/// The reasons that do not depend on a rule's routes.
const COMMON_REASONS: &[Reason] = &[
    Reason::Allowed(AllowReason::Exempt(Exemption::User)),
    Reason::Allowed(AllowReason::Exempt(Exemption::Role)),
    Reason::Allowed(AllowReason::Exempt(Exemption::SystemRole)),
    Reason::Allowed(AllowReason::Exempt(Exemption::Temporary)),
    Reason::Denied(Rejection::AmbiguousTarget),
    Reason::Denied(Rejection::TokenMissing),
    Reason::Denied(Rejection::TokenRepeated),
    Reason::Denied(Rejection::TokenInvalid),
    Reason::Denied(Rejection::TokenForbidden),
    Reason::Denied(Rejection::TokenUnreadable),
    Reason::Denied(Rejection::TokenTooLarge),
    Reason::Denied(Rejection::CannotSelfValidate),
    Reason::Denied(Rejection::IntrospectionFailed),
    Reason::Denied(Rejection::IntrospectionBusy),
];

/// A group of routes that share a mode and exemptions.
pub struct Rule {
    pub name: RuleName,
    /// Every spelling of the rule's paths contains one of these words.
    pub(super) path_keywords: &'static [&'static str],
    pub(super) filters: Filters,
    pub item: ItemKind,
    /// Whether the rule guards what replies show, and not only what requests change.
    pub shows_items: bool,
    /// What an exempt user may do, for the advice that proposes one.
    pub exemption_opens: &'static str,
    /// The error response for a caller who does not own the item.
    pub not_owner: Rejection,
    /// The error response for a read to which Keystone gives no usable reply.
    pub upstream_failure: Rejection,
    /// The reasons that its routes can give, besides `not_owner` and those of every rule.
    pub(super) reasons: &'static [Reason],
    pub(super) routes: &'static [Route],
}

/// One guarded operation of Keystone's API.
pub struct Route {
    pub(super) methods: &'static [Method],
    /// The path after `/v3/`, in which `*` matches one segment.
    pub(super) path: &'static str,
    pub owners: OwnerSource,
    pub change: ChangeSource,
    pub(super) evaluate: fn(&PolicyInput) -> Result<AllowReason, Rejection>,
    /// A second rule, which denies a body that names another user's trust.
    pub(super) trusts_guarded_by: Option<RuleName>,
}

/// Where the owners of the requested item are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnerSource {
    /// The item has no owner, or does not exist yet.
    Nowhere,
    /// In the query's user filters.
    InFilters,
    /// In this path segment, counted from the end.
    InPath(usize),
    /// In Keystone's reply to the request.
    InReply,
    /// In the item whose path is this many segments shorter, which the gateway fetches first.
    InLookup(usize),
}

/// How the change that a request makes is determined.
#[derive(Clone, Copy)]
pub enum ChangeSource {
    /// The request is a read.
    Nothing,
    /// The route always makes this kind of change.
    Always(ChangeKind),
    /// This function parses the change from the body.
    InBody(fn(&[u8]) -> Option<WriteRequest>),
    /// The request deletes its item. It is recorded and never authorized, because removing a leaked key
    /// must always work.
    Deletion,
}

impl RuleName {
    /// Returns every reason that the rule can give.
    pub fn possible_reasons(self) -> Vec<Reason> {
        match self.rule() {
            Some(rule) => [
                COMMON_REASONS,
                rule.reasons,
                &[Reason::Denied(rule.not_owner)],
            ]
            .concat(),
            None => vec![Reason::Recorded],
        }
    }
}

impl Route {
    /// Returns whether the route deletes a trust or a credential.
    pub fn is_deletion(&self) -> bool {
        matches!(self.change, ChangeSource::Deletion)
    }

    pub(super) const fn with_trusts_guarded_by(mut self, rule: RuleName) -> Self {
        self.trusts_guarded_by = Some(rule);
        self
    }
}

pub(super) const fn route(
    methods: &'static [Method],
    path: &'static str,
    owners: OwnerSource,
    change: ChangeSource,
    evaluate: fn(&PolicyInput) -> Result<AllowReason, Rejection>,
) -> Route {
    Route {
        methods,
        path,
        owners,
        change,
        evaluate,
        trusts_guarded_by: None,
    }
}

/// Returns the route that deletes the item at `path`. Nothing ever calls its function.
pub(super) const fn deletion(path: &'static str) -> Route {
    route(
        &[Method::Delete],
        path,
        OwnerSource::InLookup(0),
        ChangeSource::Deletion,
        nobody,
    )
}
