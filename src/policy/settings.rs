//! `[policy]` and its two tables.

use serde::{Deserialize, Deserializer};

use super::decision::Exemption;
use crate::caller::{Identity, Role};
use crate::values;

/// Declares a table with the keys that every rule has, and its own. serde cannot both share fields
/// and refuse unknown keys.
macro_rules! rule_table {
    ($name:ident, $read_mode:literal, $mode:expr, { $($(#[$attribute:meta])* $key:ident: $type:ty,)* }) => {
        #[derive(Clone, Debug, Deserialize, PartialEq)]
        #[serde(default, deny_unknown_fields, expecting = "a table")]
        pub struct $name {
            #[serde(deserialize_with = $read_mode)]
            mode: Mode,
            #[serde(deserialize_with = "values::list")]
            exempt_user_ids: Vec<String>,
            #[serde(deserialize_with = "values::names")]
            exempt_roles: Vec<Role>,
            #[serde(deserialize_with = "values::names")]
            exempt_system_roles: Vec<Role>,
            $($(#[$attribute])* pub(super) $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self {
                    mode: $mode,
                    exempt_user_ids: Vec::new(),
                    exempt_roles: Vec::new(),
                    exempt_system_roles: Vec::new(),
                    $($key: Default::default(),)*
                }
            }
        }

        impl $name {
            pub(super) fn settings(&self) -> RuleSettings<'_> {
                RuleSettings {
                    mode: self.mode,
                    user_ids: &self.exempt_user_ids,
                    roles: &self.exempt_roles,
                    system_roles: &self.exempt_system_roles,
                }
            }
        }
    };
}

rule_table!(Policy, "mode_that_is_on", Mode::Enforce, {
    #[serde(deserialize_with = "values::word")]
    unfiltered: Unfiltered,
    single_trust: SingleTrust,
    credentials: StoredSecrets,
});
rule_table!(SingleTrust, "values::word", Mode::Off, {});
rule_table!(StoredSecrets, "values::word", Mode::Off, {
    #[serde(deserialize_with = "values::list")]
    ec2_key_readers: Vec<String>,
});

/// The strictest last.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Off,
    /// Decide, log and count, but forward everything unchanged.
    Audit,
    Enforce,
}

/// The list's rule cannot be turned off.
fn mode_that_is_on<'de, D: Deserializer<'de>>(input: D) -> Result<Mode, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum On {
        Enforce,
        Audit,
    }

    Ok(match values::word(input)? {
        On::Enforce => Mode::Enforce,
        On::Audit => Mode::Audit,
    })
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Unfiltered {
    #[default]
    Deny,
    Own,
    Forward,
}

pub(super) struct RuleSettings<'a> {
    pub mode: Mode,
    user_ids: &'a [String],
    roles: &'a [Role],
    system_roles: &'a [Role],
}

impl RuleSettings<'_> {
    pub fn exemption(&self, caller: &Identity) -> Option<Exemption> {
        if self.user_ids.contains(&caller.user_id) {
            Some(Exemption::User)
        } else if caller.has_any_role(self.roles) {
            Some(Exemption::Role)
        } else if caller.is_system_scoped && caller.has_any_role(self.system_roles) {
            Some(Exemption::SystemRole)
        } else {
            None
        }
    }
}
