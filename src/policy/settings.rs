//! The `[policy]` section of the config file: each rule's mode and exemptions.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize};
use serde_with::skip_serializing_none;
use strum::VariantArray;

use super::decision::{Exemption, Handling};
use super::temporary::TemporaryExemptions;
use super::{Identity, Role, RuleName, ServiceUser};
use crate::util::values;

/// The id of the domain that Keystone's bootstrap creates.
pub const DEFAULT_DOMAIN_ID: &str = "default";

/// Declares a config table with the keys that every rule has, plus its own. serde's `flatten`
/// cannot be combined with `deny_unknown_fields`.
macro_rules! rule_table {
    ($name:ident, $read_mode:literal, $mode:expr, { $($(#[$attribute:meta])* $key:ident: $type:ty,)* }) => {
        /// The settings of one rule, as they are written in the config file.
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
            fn common_settings(&self) -> RuleSettings<'_> {
                RuleSettings {
                    exempt_user_ids: Some(&self.exempt_user_ids),
                    exempt_roles: Some(&self.exempt_roles),
                    exempt_system_roles: Some(&self.exempt_system_roles),
                    ..RuleSettings::without_exemptions(self.mode)
                }
            }
        }
    };
}

rule_table!(Policy, "list_mode", Mode::Enforce, {
    #[serde(deserialize_with = "values::keyword")]
    unfiltered: Unfiltered,
    #[serde(deserialize_with = "values::flag")]
    any_trustee: bool,
    single_trust: OptionalRuleTable,
    credentials: CredentialsTable,
    takeover: TakeoverTable,
    changes: RecordOnlyTable,
    logins: RecordOnlyTable,
    temporary_exemptions: TemporaryExemptions,
});
rule_table!(OptionalRuleTable, "values::keyword", Mode::Off, {});
rule_table!(CredentialsTable, "values::keyword", Mode::Off, {
    #[serde(deserialize_with = "values::list")]
    ec2_key_readers: Vec<String>,
});

rule_table!(TakeoverTable, "values::keyword", Mode::Off, {
    #[serde(deserialize_with = "values::list")]
    exempt_domain_ids: Vec<String>,
});

/// The settings of a rule that only records.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct RecordOnlyTable {
    #[serde(deserialize_with = "record_only_mode")]
    mode: Mode,
}

impl Policy {
    /// Returns the settings of one rule.
    pub fn settings(&self, rule: RuleName) -> RuleSettings<'_> {
        match rule {
            RuleName::TrustList => RuleSettings {
                unfiltered: Some(self.unfiltered),
                any_trustee: self.any_trustee.then_some(true),
                ..self.common_settings()
            },
            RuleName::SingleTrust => self.single_trust.common_settings(),
            RuleName::Credentials => RuleSettings {
                ec2_key_readers: Some(&self.credentials.ec2_key_readers),
                ..self.credentials.common_settings()
            },
            RuleName::Takeover => RuleSettings {
                exempt_domain_ids: Some(&self.takeover.exempt_domain_ids),
                ..self.takeover.common_settings()
            },
            RuleName::Changes => RuleSettings::without_exemptions(self.changes.mode),
            RuleName::Logins => RuleSettings::without_exemptions(self.logins.mode),
        }
    }

    /// Replaces the mode of `trust_list`.
    pub fn set_list_mode(&mut self, mode: ListMode) {
        self.mode = mode.into();
    }

    /// Returns the mode of one rule.
    pub fn mode(&self, rule: RuleName) -> Mode {
        self.settings(rule).mode
    }

    /// Returns whether a rule is in audit mode or in enforce mode.
    pub fn is_on(&self, rule: RuleName) -> bool {
        self.mode(rule) != Mode::Off
    }

    /// Returns the entries of `[[policy.temporary_exemptions]]`.
    pub fn temporary_exemptions(&self) -> &TemporaryExemptions {
        &self.temporary_exemptions
    }

    /// Returns whether no narrow exemption may cover this user. Whoever took over the account would
    /// get its own exemptions, or could stop the gateway from validating tokens.
    pub fn protects(&self, user_id: &str, service_user: &ServiceUser, now: Timestamp) -> bool {
        let is_user = |id: &String| id.eq_ignore_ascii_case(user_id);
        let is_service_user = match service_user {
            ServiceUser::None => false,
            ServiceUser::Id(id) => is_user(id),
            ServiceUser::Unknown => true,
        };
        let is_exempt = |rule| {
            let settings = self.settings(rule);
            let key_readers = settings.ec2_key_readers.unwrap_or_default();
            settings.user_ids().iter().chain(key_readers).any(is_user)
        };
        let mut temporary = self.temporary_exemptions.entries().iter();
        is_service_user
            || RuleName::all().any(is_exempt)
            || temporary.any(|entry| entry.is_current(now) && is_user(&entry.user_id))
    }

    /// Returns whether any rule exempts `role`, in any scope.
    pub fn exempts_role(&self, role: &Role) -> bool {
        RuleName::all().any(|rule| {
            let settings = self.settings(rule);
            settings.roles().contains(role) || settings.system_roles().contains(role)
        })
    }

    /// Returns whether a role exempts `caller` from `rule`, or from a rule that shares a route with it.
    pub fn exempts_by_role(&self, rule: RuleName, caller: &Identity) -> bool {
        let is_by_role = |rule| {
            let exemption = self.settings(rule).exemption(caller);
            matches!(exemption, Some(Exemption::Role | Exemption::SystemRole))
        };
        is_by_role(rule) || rule.second_rules().any(is_by_role)
    }

    /// Returns the settings of every rule.
    pub fn in_force(&self) -> BTreeMap<RuleName, RuleSettings<'_>> {
        let with_settings = |rule| (rule, self.settings(rule));
        RuleName::all().map(with_settings).collect()
    }
}

/// A rule's mode, ordered from least to most strict.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    Deserialize,
    Serialize,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    #[default]
    Off,
    /// Evaluate, log and count, but forward every request unchanged.
    Audit,
    Enforce,
}

impl Mode {
    /// Returns how a rule in this mode handles its requests, or `None` if it is off.
    pub fn handling(self) -> Option<Handling> {
        match self {
            Self::Off => None,
            Self::Audit => Some(Handling::DryRun),
            Self::Enforce => Some(Handling::Enforce),
        }
    }
}

/// The mode of `trust_list`, which cannot be turned off.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ListMode {
    Enforce,
    Audit,
}

impl From<ListMode> for Mode {
    fn from(mode: ListMode) -> Self {
        match mode {
            ListMode::Enforce => Self::Enforce,
            ListMode::Audit => Self::Audit,
        }
    }
}

fn list_mode<'de, D: Deserializer<'de>>(input: D) -> Result<Mode, D::Error> {
    let mode: ListMode = values::keyword(input)?;
    Ok(mode.into())
}

/// Deserializes the mode of a rule that has nothing to enforce.
fn record_only_mode<'de, D: Deserializer<'de>>(input: D) -> Result<Mode, D::Error> {
    match values::keyword(input) {
        Ok(mode @ (Mode::Off | Mode::Audit)) => Ok(mode),
        Ok(Mode::Enforce) | Err(_) => Err(serde::de::Error::custom(
            "expected \"audit\" or \"off\", because this rule only records and has nothing to enforce",
        )),
    }
}

/// What happens to a list of trusts that has no user filter.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Unfiltered {
    #[default]
    Deny,
    Own,
    Forward,
}

/// A view of one rule's settings. It serializes with the keys of the config file, and a key that
/// the rule does not have is `None`.
#[skip_serializing_none]
#[derive(Serialize)]
pub struct RuleSettings<'a> {
    pub mode: Mode,
    pub unfiltered: Option<Unfiltered>,
    /// It is `None` unless it is on, so that replicas of different releases have one fingerprint.
    pub any_trustee: Option<bool>,
    pub exempt_user_ids: Option<&'a [String]>,
    pub exempt_roles: Option<&'a [Role]>,
    pub exempt_system_roles: Option<&'a [Role]>,
    pub ec2_key_readers: Option<&'a [String]>,
    pub exempt_domain_ids: Option<&'a [String]>,
}

impl RuleSettings<'_> {
    fn without_exemptions(mode: Mode) -> Self {
        Self {
            mode,
            unfiltered: None,
            any_trustee: None,
            exempt_user_ids: None,
            exempt_roles: None,
            exempt_system_roles: None,
            ec2_key_readers: None,
            exempt_domain_ids: None,
        }
    }

    /// Returns the users who are exempt by id.
    pub fn user_ids(&self) -> &[String] {
        self.exempt_user_ids.unwrap_or_default()
    }

    /// Returns the roles that are exempt in any scope.
    pub fn roles(&self) -> &[Role] {
        self.exempt_roles.unwrap_or_default()
    }

    /// Returns the roles that are exempt in the system scope.
    pub fn system_roles(&self) -> &[Role] {
        self.exempt_system_roles.unwrap_or_default()
    }

    /// Returns each list of exempt roles, with its key in the config file.
    pub fn role_lists(&self) -> [(&'static str, &[Role]); 2] {
        [
            ("exempt_roles", self.roles()),
            ("exempt_system_roles", self.system_roles()),
        ]
    }

    pub(super) fn exemption(&self, caller: &Identity) -> Option<Exemption> {
        if self.user_ids().contains(&caller.user_id) {
            Some(Exemption::User)
        } else if caller.has_any_role(self.roles()) {
            Some(Exemption::Role)
        } else if caller.is_system_scoped && caller.has_any_role(self.system_roles()) {
            Some(Exemption::SystemRole)
        } else {
            None
        }
    }
}

/// Returns whether `text` has the form of an id that Keystone generates: 32 hex digits, or 64 for
/// users from LDAP or federation.
pub fn looks_like_id(text: &str) -> bool {
    let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    matches!(text.len(), 32 | 64) && text.bytes().all(is_digit)
}
