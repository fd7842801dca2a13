//! What a rule can decide, and the words for it that the log, the metrics and the reports share.

use std::str::FromStr;

use serde::Serialize;
use strum::{Display, EnumString, IntoStaticStr};

use super::{Mode, RuleName};
use crate::request::Rejection;

/// A rule's answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub rule: RuleName,
    pub mode: Mode,
    pub ruling: Result<Grant, Rejection>,
}

/// Why a request may go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Exempt(Exemption),
    /// Every filter names the caller.
    OwnFilter,
    Owner,
    /// A change to another user that opens no way into their account.
    Harmless,
    /// The list has no filter, and Keystone's own policy decides.
    Unfiltered,
    /// The list has no filter, and is answered with the caller's own trusts.
    OwnList,
    /// The list has no filter, and gets one with the caller's id.
    Narrowed,
    /// Keystone shows the caller no such item, and its answer stands.
    KeystoneRefused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exemption {
    User,
    Role,
    SystemRole,
    KeyReader,
}

/// What the gateway did with a request, or in audit mode would have done.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Display, EnumString, IntoStaticStr,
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

/// Why that was the decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    OwnFilter,
    Owner,
    Harmless,
    Unfiltered,
    KeystoneRefused,
    Exempt(Exemption),
    Refused(Rejection),
}

/// What came of a request for other users' items. A graver outcome is the lesser one.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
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
    /// Something of another's may have been changed or shown.
    Unknown,
    Refused,
    Nothing,
    /// The request touched only the items of whoever really asked.
    Own,
}

impl Verdict {
    pub fn decision(&self) -> Decision {
        let is_trial = self.mode == Mode::Audit;
        match self.ruling {
            Err(_) if is_trial => Decision::WouldDeny,
            Err(_) => Decision::Deny,
            Ok(Grant::OwnList) if is_trial => Decision::WouldMerge,
            Ok(Grant::OwnList) => Decision::Merge,
            Ok(Grant::Narrowed) if is_trial => Decision::WouldNarrow,
            Ok(Grant::Narrowed) => Decision::Narrow,
            Ok(Grant::Exempt(_)) => Decision::Exempt,
            Ok(_) => Decision::Allow,
        }
    }

    pub fn reason(&self) -> Reason {
        match self.ruling {
            Ok(Grant::OwnFilter) => Reason::OwnFilter,
            Ok(Grant::Owner) => Reason::Owner,
            Ok(Grant::Harmless) => Reason::Harmless,
            Ok(Grant::KeystoneRefused) => Reason::KeystoneRefused,
            Ok(Grant::Exempt(exemption)) => Reason::Exempt(exemption),
            Ok(Grant::Unfiltered | Grant::OwnList | Grant::Narrowed)
            | Err(Rejection::Unfiltered) => Reason::Unfiltered,
            Err(rejection) => Reason::Refused(rejection),
        }
    }

    /// The refusal that the client gets. In audit mode there is none.
    pub fn enforced_rejection(&self) -> Option<Rejection> {
        match self.ruling {
            Err(rejection) if self.mode == Mode::Enforce => Some(rejection),
            _ => None,
        }
    }
}

impl RuleName {
    /// Every ruling that a request under this rule can get, for metrics that start at 0.
    pub fn rulings(self) -> impl Iterator<Item = Result<Grant, Rejection>> {
        use Rejection::*;
        let of_any_rule = [
            Ok(Grant::Exempt(Exemption::User)),
            Ok(Grant::Exempt(Exemption::Role)),
            Ok(Grant::Exempt(Exemption::SystemRole)),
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
                Ok(Grant::OwnFilter),
                Ok(Grant::Unfiltered),
                Ok(Grant::OwnList),
                Err(Unfiltered),
                Err(ForeignFilter),
            ],
            Self::SingleTrust => &[
                Ok(Grant::Owner),
                Ok(Grant::KeystoneRefused),
                Err(OwnerUnknown),
                Err(ForeignTrust),
            ],
            Self::Credentials => &[
                Ok(Grant::Owner),
                Ok(Grant::OwnFilter),
                Ok(Grant::Narrowed),
                Ok(Grant::KeystoneRefused),
                Ok(Grant::Exempt(Exemption::KeyReader)),
                Err(OwnerUnknown),
                Err(AmbiguousBody),
                Err(ForeignCredential),
            ],
            Self::Takeover => &[
                Ok(Grant::Owner),
                Ok(Grant::Harmless),
                Err(AmbiguousBody),
                Err(ForeignAccount),
            ],
        };
        of_any_rule.into_iter().chain(of_this_rule.iter().copied())
    }
}

impl Decision {
    /// Whether enforce mode would have treated the request differently.
    pub fn is_foretold(self) -> bool {
        matches!(self, Self::WouldMerge | Self::WouldNarrow | Self::WouldDeny)
    }
}

impl Reason {
    const BESIDES_REJECTIONS: [Self; 9] = [
        Self::OwnFilter,
        Self::Owner,
        Self::Harmless,
        Self::Unfiltered,
        Self::KeystoneRefused,
        Self::Exempt(Exemption::User),
        Self::Exempt(Exemption::Role),
        Self::Exempt(Exemption::SystemRole),
        Self::Exempt(Exemption::KeyReader),
    ];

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
    /// For a reply that is no success, and so holds no item and has changed none.
    pub fn of_failure(status: u16) -> Self {
        match status {
            404 => Self::Nothing,
            400..500 => Self::Refused,
            _ => Self::Nothing,
        }
    }

    /// Whether something of another's was, or may have been, changed or shown.
    pub fn took_effect(self) -> bool {
        matches!(self, Self::Changed | Self::Shown | Self::Unknown)
    }
}
