//! The rule, as plain data and one pure function.

use serde::Deserialize;

use crate::identity::Identity;
use crate::refusal::Refusal;
use crate::request::ListRequest;

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Policy {
    pub mode: Mode,
    unfiltered: Unfiltered,
    exempt_user_ids: Vec<String>,
    exempt_roles: Vec<Role>,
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

/// A role's name. Names compare without case, as in Keystone's policy.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(from = "String")]
pub struct Role(Box<str>);

impl From<String> for Role {
    fn from(name: String) -> Self {
        Self(name.to_lowercase().into())
    }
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

/// Proof that a request passed [`Policy::decide`], the only place that can make one.
#[derive(Debug)]
pub struct Permitted<T> {
    request: T,
    grant: Grant,
}

impl<T> Permitted<T> {
    pub fn request(&self) -> &T {
        &self.request
    }

    pub fn grant(&self) -> Grant {
        self.grant
    }
}

impl Policy {
    pub fn decide(
        &self,
        caller: &Identity,
        request: ListRequest,
    ) -> Result<Permitted<ListRequest>, Refusal> {
        let grant = match self.exemption(caller) {
            Some(exemption) => Grant::Exempt(exemption),
            None => self.check_filters(caller, &request)?,
        };
        Ok(Permitted { request, grant })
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

    fn check_filters(&self, caller: &Identity, request: &ListRequest) -> Result<Grant, Refusal> {
        let mut is_filtered = false;
        for names_caller in request.target.filters_naming(&caller.user_id) {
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
