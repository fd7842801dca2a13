//! What a rule can decide, and the names for it.

use super::Mode;
use crate::request::Refusal;

/// Why a request may go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Exempt(Exemption),
    /// Every filter names the caller.
    OwnFilter,
    Owner,
    /// A change to another user that opens no way into their account.
    Harmless,
    /// It has no filter, and Keystone's own policy decides.
    Unfiltered,
    /// It has no filter, and is answered with the caller's own trusts.
    OwnList,
    /// It has no filter, and gets this one with the caller's id.
    Narrowed(&'static str),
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

/// What was decided and why, as logs and metrics name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub outcome: &'static str,
    pub reason: &'static str,
}

impl Decision {
    pub fn new(grant: Result<Grant, Refusal>, mode: Mode) -> Self {
        let ([enforced, audited], reason) = match grant {
            Ok(Grant::OwnFilter) => (["allow"; 2], "own_filter"),
            Ok(Grant::Owner) => (["allow"; 2], "owner"),
            Ok(Grant::Harmless) => (["allow"; 2], "harmless"),
            Ok(Grant::Unfiltered) => (["allow"; 2], "unfiltered"),
            Ok(Grant::KeystoneRefused) => (["allow"; 2], "keystone_refused"),
            Ok(Grant::OwnList) => (["merge", "would_merge"], "unfiltered"),
            Ok(Grant::Narrowed(_)) => (["narrow", "would_narrow"], "unfiltered"),
            Ok(Grant::Exempt(Exemption::User)) => (["exempt"; 2], "exempt_user"),
            Ok(Grant::Exempt(Exemption::Role)) => (["exempt"; 2], "exempt_role"),
            Ok(Grant::Exempt(Exemption::SystemRole)) => (["exempt"; 2], "exempt_system_role"),
            Ok(Grant::Exempt(Exemption::KeyReader)) => (["exempt"; 2], "ec2_key_reader"),
            Err(refusal) => (["deny", "would_deny"], refusal.reason()),
        };
        let outcome = if mode == Mode::Audit {
            audited
        } else {
            enforced
        };
        Self { outcome, reason }
    }
}
