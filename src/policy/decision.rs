//! The results of evaluating a rule, and their names in the log, the metrics and the reports.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr};

use super::RuleName;
use crate::request::Rejection;

/// How a request that matches a rule is handled, ordered from least to most strict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Handling {
    /// The request is forwarded, and the log says what enforcement would have done.
    DryRun,
    Enforce,
}

/// The result of evaluating one rule for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Evaluation {
    pub rule: RuleName,
    pub handling: Handling,
    pub result: Result<AllowReason, Rejection>,
    /// The position of the temporary exemption that allows the request, if one does.
    pub temporary_exemption: Option<usize>,
}

/// The results of the rules that apply to one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Evaluations {
    /// The result of the rule that defines the route.
    pub of_route: Evaluation,
    /// The denial of a second rule, for a body that names another user's trust.
    pub of_trust: Option<Evaluation>,
}

/// The reason why a request is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllowReason {
    Exempt(Exemption),
    /// Every filter names the caller.
    OwnFilter,
    Owner,
    /// The request changes another user in a way that cannot take over the account.
    Harmless,
    /// The list has no filter, and Keystone's own policy decides.
    Unfiltered,
    /// The list has no filter, and is answered with the caller's own trusts.
    MergedList,
    /// The list has no filter, and gets one with the caller's id.
    Narrowed,
    /// Keystone does not show the item to the caller, so its own error is returned.
    KeystoneRefused,
}

/// The setting that exempts a caller from a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exemption {
    User,
    Role,
    SystemRole,
    KeyReader,
    Domain,
    Temporary,
}

/// The log's `decision`: what the gateway did, or in audit mode would have done.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Deserialize,
    Serialize,
    Display,
    EnumString,
    IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Decision {
    Allow,
    Exempt,
    Merge,
    Narrow,
    Deny,
    WouldMerge,
    WouldNarrow,
    WouldDeny,
}

/// The log's `reason`, which explains the decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Allowed(AllowReason),
    Denied(Rejection),
    /// The list was allowed, but Keystone's reply has a trust that does not match its filter.
    FilterMismatch,
    /// No rule has decided. The request deletes an item that is not known to be the caller's.
    Deletion,
    /// No rule has decided. The request matches a rule that only records.
    Recorded,
}

/// The log's `outcome`: the effect of a request on other users' items, ordered from most to least
/// severe.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Deserialize,
    Serialize,
    Display,
    EnumString,
    IntoStaticStr,
    strum::VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Outcome {
    Changed,
    Shown,
    /// Another user's items may have been changed or shown.
    Unknown,
    Refused,
    Nothing,
    /// The request touched only the items of the user who made it.
    Own,
    /// Keystone issued a token.
    Login,
}

impl Evaluation {
    /// Returns the decision to log.
    pub fn decision(&self) -> Decision {
        self.reason().decision(self.handling)
    }

    /// Returns the reason to log.
    pub fn reason(&self) -> Reason {
        match self.result {
            Ok(reason) => Reason::Allowed(reason),
            Err(rejection) => Reason::Denied(rejection),
        }
    }

    /// Returns whether the gateway adds the caller's id to a list that has no filter.
    pub fn adds_a_filter(&self) -> bool {
        matches!(self.decision(), Decision::Merge | Decision::Narrow)
    }

    /// Returns the error response for the client. In audit mode there is none.
    pub fn enforced_rejection(&self) -> Option<Rejection> {
        match self.result {
            Err(rejection) if self.handling == Handling::Enforce => Some(rejection),
            _ => None,
        }
    }
}

impl Evaluations {
    /// Returns the result that decides the request: the first denial, or else the route's result.
    pub fn decisive(&self) -> Evaluation {
        match self.of_trust {
            Some(denial) if self.of_route.result.is_ok() => denial,
            _ => self.of_route,
        }
    }
}

impl From<Evaluation> for Evaluations {
    fn from(of_route: Evaluation) -> Self {
        Self {
            of_route,
            of_trust: None,
        }
    }
}

impl Decision {
    /// Returns whether this is a `would_*` decision, which enforce mode would have acted on.
    pub fn is_dry_run(self) -> bool {
        matches!(self, Self::WouldMerge | Self::WouldNarrow | Self::WouldDeny)
    }
}

impl AllowReason {
    fn name(self) -> &'static str {
        match self {
            Self::OwnFilter => "own_filter",
            Self::Owner => "owner",
            Self::Harmless => "harmless",
            Self::Unfiltered | Self::MergedList | Self::Narrowed => Rejection::Unfiltered.reason(),
            Self::KeystoneRefused => "keystone_refused",
            Self::Exempt(Exemption::User) => "exempt_user",
            Self::Exempt(Exemption::Role) => "exempt_role",
            Self::Exempt(Exemption::SystemRole) => "exempt_system_role",
            Self::Exempt(Exemption::KeyReader) => "ec2_key_reader",
            Self::Exempt(Exemption::Domain) => "exempt_domain",
            Self::Exempt(Exemption::Temporary) => "exempt_temporary",
        }
    }
}

impl Reason {
    /// Returns the name that is used in the log and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Allowed(reason) => reason.name(),
            Self::Denied(rejection) => rejection.reason(),
            Self::FilterMismatch => "filter_mismatch",
            Self::Deletion => "deletion",
            Self::Recorded => "recorded",
        }
    }

    /// Returns the decision that this reason leads to.
    pub fn decision(self, handling: Handling) -> Decision {
        let is_dry_run = handling == Handling::DryRun;
        match self {
            Self::Denied(_) if is_dry_run => Decision::WouldDeny,
            Self::Denied(_) => Decision::Deny,
            Self::Allowed(AllowReason::MergedList) if is_dry_run => Decision::WouldMerge,
            Self::Allowed(AllowReason::MergedList) => Decision::Merge,
            Self::Allowed(AllowReason::Narrowed) | Self::FilterMismatch if is_dry_run => {
                Decision::WouldNarrow
            }
            Self::Allowed(AllowReason::Narrowed) | Self::FilterMismatch => Decision::Narrow,
            Self::Allowed(AllowReason::Exempt(_)) => Decision::Exempt,
            Self::Allowed(_) | Self::Deletion | Self::Recorded => Decision::Allow,
        }
    }
}

/// Every list without a filter has the same name, which is parsed as the denial.
impl FromStr for Reason {
    type Err = strum::ParseError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let rejections = Rejection::ALL.iter().copied().map(Self::Denied);
        let mut all = rejections.chain(RuleName::all().flat_map(RuleName::possible_reasons));
        all.find(|reason| reason.name() == name)
            .ok_or(strum::ParseError::VariantNotFound)
    }
}

impl Outcome {
    /// Returns the outcome of an error response, which shows and changes nothing.
    pub fn of_failure(status: u16) -> Self {
        match status {
            404 => Self::Nothing,
            400..500 => Self::Refused,
            _ => Self::Nothing,
        }
    }

    /// Returns whether another user's items were, or may have been, changed or shown.
    pub fn took_effect(self) -> bool {
        matches!(self, Self::Changed | Self::Shown | Self::Unknown)
    }
}
