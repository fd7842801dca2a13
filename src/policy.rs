//! The rule, as plain data and one pure function.

use serde::Deserialize;

use crate::caller::{Identity, Role};
use crate::refusal::Refusal;
use crate::request::target::ListTarget;
use crate::values;

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Policy {
    #[serde(deserialize_with = "values::word")]
    pub mode: Mode,
    #[serde(deserialize_with = "values::word")]
    unfiltered: Unfiltered,
    #[serde(deserialize_with = "values::list")]
    exempt_user_ids: Vec<String>,
    #[serde(deserialize_with = "values::names")]
    exempt_roles: Vec<Role>,
    #[serde(deserialize_with = "values::names")]
    exempt_system_roles: Vec<Role>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Enforce,
    /// Decide, log and count, but forward everything unchanged.
    Audit,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
enum Unfiltered {
    #[default]
    Deny,
    Own,
    Forward,
}

/// Why a request may go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Exempt(Exemption),
    /// Every filter names the caller.
    OwnFilter,
    /// It has no filter, and Keystone's own policy decides.
    Unfiltered,
    /// It has no filter, and is answered with the caller's own trusts.
    OwnList,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exemption {
    User,
    Role,
    SystemRole,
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
            Ok(Grant::Unfiltered) => (["allow"; 2], "unfiltered"),
            Ok(Grant::OwnList) => (["merge", "would_merge"], "unfiltered"),
            Ok(Grant::Exempt(Exemption::User)) => (["exempt"; 2], "exempt_user"),
            Ok(Grant::Exempt(Exemption::Role)) => (["exempt"; 2], "exempt_role"),
            Ok(Grant::Exempt(Exemption::SystemRole)) => (["exempt"; 2], "exempt_system_role"),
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

impl Policy {
    pub fn decide(&self, caller: &Identity, target: &ListTarget) -> Result<Grant, Refusal> {
        match self.exemption(caller) {
            Some(exemption) => Ok(Grant::Exempt(exemption)),
            None => self.check_filters(caller, target),
        }
    }

    fn exemption(&self, caller: &Identity) -> Option<Exemption> {
        if self.exempt_user_ids.contains(&caller.user_id) {
            Some(Exemption::User)
        } else if caller.has_any_role(&self.exempt_roles) {
            Some(Exemption::Role)
        } else if caller.is_system_scoped && caller.has_any_role(&self.exempt_system_roles) {
            Some(Exemption::SystemRole)
        } else {
            None
        }
    }

    fn check_filters(&self, caller: &Identity, target: &ListTarget) -> Result<Grant, Refusal> {
        let mut is_filtered = false;
        for names_caller in target.filters_naming(&caller.user_id) {
            if !names_caller {
                return Err(Refusal::ForeignFilter);
            }
            is_filtered = true;
        }
        match self.unfiltered {
            _ if is_filtered => Ok(Grant::OwnFilter),
            Unfiltered::Deny => Err(Refusal::Unfiltered),
            Unfiltered::Own => Ok(Grant::OwnList),
            Unfiltered::Forward => Ok(Grant::Unfiltered),
        }
    }
}

#[cfg(test)]
mod tests;
