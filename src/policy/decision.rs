//! The results of evaluating a rule, and their names in the log, the metrics and the reports.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr};

use super::{Mode, RuleName};
use crate::request::Rejection;

/// The result of evaluating one rule for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub rule: RuleName,
    pub mode: Mode,
    pub result: Result<AllowReason, Rejection>,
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
    /// The request deletes an item that is not known to be the caller's. That is never denied.
    Deletion,
}

/// The setting that exempts a caller from a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exemption {
    User,
    Role,
    SystemRole,
    KeyReader,
    Domain,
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
    OwnFilter,
    Owner,
    Harmless,
    Unfiltered,
    KeystoneRefused,
    Deletion,
    Exempt(Exemption),
    Refused(Rejection),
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
}

impl Verdict {
    /// Returns the decision to log.
    pub fn decision(&self) -> Decision {
        let is_dry_run = self.mode == Mode::Audit;
        match self.result {
            Err(_) if is_dry_run => Decision::WouldDeny,
            Err(_) => Decision::Deny,
            Ok(AllowReason::MergedList) if is_dry_run => Decision::WouldMerge,
            Ok(AllowReason::MergedList) => Decision::Merge,
            Ok(AllowReason::Narrowed) if is_dry_run => Decision::WouldNarrow,
            Ok(AllowReason::Narrowed) => Decision::Narrow,
            Ok(AllowReason::Exempt(_)) => Decision::Exempt,
            Ok(_) => Decision::Allow,
        }
    }

    /// Returns the reason to log.
    pub fn reason(&self) -> Reason {
        match self.result {
            Ok(AllowReason::OwnFilter) => Reason::OwnFilter,
            Ok(AllowReason::Owner) => Reason::Owner,
            Ok(AllowReason::Harmless) => Reason::Harmless,
            Ok(AllowReason::KeystoneRefused) => Reason::KeystoneRefused,
            Ok(AllowReason::Deletion) => Reason::Deletion,
            Ok(AllowReason::Exempt(exemption)) => Reason::Exempt(exemption),
            Ok(AllowReason::Unfiltered | AllowReason::MergedList | AllowReason::Narrowed)
            | Err(Rejection::Unfiltered) => Reason::Unfiltered,
            Err(rejection) => Reason::Refused(rejection),
        }
    }

    /// Returns whether the gateway adds the caller's id to a list that has no filter.
    pub fn adds_a_filter(&self) -> bool {
        matches!(self.decision(), Decision::Merge | Decision::Narrow)
    }

    /// Returns the error response for the client. In audit mode there is none.
    pub fn enforced_rejection(&self) -> Option<Rejection> {
        match self.result {
            Err(rejection) if self.mode == Mode::Enforce => Some(rejection),
            _ => None,
        }
    }
}

impl RuleName {
    /// Returns every result that this rule can give, so that their metrics can start at 0.
    pub fn possible_results(self) -> impl Iterator<Item = Result<AllowReason, Rejection>> {
        use Rejection::*;
        let of_any_rule = [
            Ok(AllowReason::Exempt(Exemption::User)),
            Ok(AllowReason::Exempt(Exemption::Role)),
            Ok(AllowReason::Exempt(Exemption::SystemRole)),
            Err(AmbiguousTarget),
            Err(TokenMissing),
            Err(TokenRepeated),
            Err(TokenInvalid),
            Err(TokenForbidden),
            Err(TokenUnreadable),
            Err(TokenTooLarge),
            Err(CannotSelfValidate),
            Err(IntrospectionFailed),
            Err(IntrospectionBusy),
        ];
        let of_this_rule: &[_] = match self {
            Self::TrustList => &[
                Ok(AllowReason::OwnFilter),
                Ok(AllowReason::Unfiltered),
                Ok(AllowReason::MergedList),
                Err(Unfiltered),
                Err(ForeignFilter),
            ],
            Self::SingleTrust => &[
                Ok(AllowReason::Owner),
                Ok(AllowReason::KeystoneRefused),
                Ok(AllowReason::Deletion),
                Err(OwnerUnknown),
                Err(ForeignTrust),
            ],
            Self::Credentials => &[
                Ok(AllowReason::Owner),
                Ok(AllowReason::OwnFilter),
                Ok(AllowReason::Narrowed),
                Ok(AllowReason::KeystoneRefused),
                Ok(AllowReason::Deletion),
                Ok(AllowReason::Exempt(Exemption::KeyReader)),
                Err(OwnerUnknown),
                Err(AmbiguousBody),
                Err(ForeignCredential),
            ],
            Self::Takeover => &[
                Ok(AllowReason::Owner),
                Ok(AllowReason::Harmless),
                Ok(AllowReason::Exempt(Exemption::Domain)),
                Err(AmbiguousBody),
                Err(ForeignAccount),
            ],
        };
        of_any_rule.into_iter().chain(of_this_rule.iter().copied())
    }
}

impl Decision {
    /// Returns whether this is a `would_*` decision, which enforce mode would have acted on.
    pub fn is_dry_run(self) -> bool {
        matches!(self, Self::WouldMerge | Self::WouldNarrow | Self::WouldDeny)
    }
}

impl Reason {
    const BESIDES_REJECTIONS: [Self; 11] = [
        Self::OwnFilter,
        Self::Owner,
        Self::Harmless,
        Self::Unfiltered,
        Self::KeystoneRefused,
        Self::Exempt(Exemption::User),
        Self::Exempt(Exemption::Role),
        Self::Exempt(Exemption::SystemRole),
        Self::Exempt(Exemption::KeyReader),
        Self::Exempt(Exemption::Domain),
        Self::Deletion,
    ];

    /// Returns the name that is used in the log and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::OwnFilter => "own_filter",
            Self::Owner => "owner",
            Self::Harmless => "harmless",
            Self::Unfiltered => "unfiltered",
            Self::KeystoneRefused => "keystone_refused",
            Self::Exempt(Exemption::User) => "exempt_user",
            Self::Exempt(Exemption::Role) => "exempt_role",
            Self::Exempt(Exemption::SystemRole) => "exempt_system_role",
            Self::Exempt(Exemption::KeyReader) => "ec2_key_reader",
            Self::Exempt(Exemption::Domain) => "exempt_domain",
            Self::Deletion => "deletion",
            Self::Refused(rejection) => rejection.reason(),
        }
    }
}

impl FromStr for Reason {
    type Err = strum::ParseError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let rejections = Rejection::ALL.iter().copied().map(Self::Refused);
        let mut all = Self::BESIDES_REJECTIONS.into_iter().chain(rejections);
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
