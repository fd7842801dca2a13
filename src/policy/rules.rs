//! The rule table, which is the only list of the rules, their routes and their reasons.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use strum::VariantArray;

use super::body::{
    ChangeKind, changed_credential, changed_user, new_application_credential, new_credential,
};
use super::decision::{AllowReason, Exemption, Reason};
use super::evaluate::{
    creates_own_credential, nobody, own_credentials, own_trusts, owner, owner_or_harmless,
    owner_or_key_reader, stays_with_owner,
};
use super::items::{CREDENTIAL, TRUST};
use super::schema::{ChangeSource, OwnerSource, Rule, deletion, route};
use crate::request::target::{TRUSTEE, TRUSTOR, USER_ID};
use crate::request::{Method, Rejection};
use ChangeKind::{Credential, DomainConfig, Mapping, Protocol};
use ChangeSource::{Always, InBody, Nothing};
use OwnerSource::{InFilters, InLookup, InPath, InReply, Nowhere};
use Reason::{Allowed, Denied};

/// Declares [`RuleName`] and [`RULES`] from one table, so that neither can lack a rule.
macro_rules! rules {
    (
        record_only: [$($recorder:ident),*];
        $($name:ident { $($field:ident: $value:expr,)* })*
    ) => {
        /// A rule's name in the config file, the log, the metrics and the reports.
        #[derive(
            Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize,
            strum::Display, strum::IntoStaticStr, strum::EnumString, VariantArray,
        )]
        #[serde(rename_all = "snake_case")]
        #[strum(serialize_all = "snake_case")]
        pub enum RuleName {
            $($recorder,)*
            $($name,)*
        }

        /// The rules that guard routes.
        pub static RULES: &[Rule] = &[$(Rule { name: RuleName::$name, $($field: $value,)* },)*];
    };
}

// The rules are ordered from the least to the most sensitive. Each route lists its methods, its
// path, the source of its owners, what it changes, and the function that decides it.
rules! {
    // These have no routes. `logins` goes by the reply, and `changes` by the method.
    record_only: [Logins, Changes];

    TrustList {
        path_keywords: &["OS-TRUST"],
        filters: &[TRUSTOR, TRUSTEE],
        item: TRUST,
        shows_items: true,
        exemption_opens: "list every user's trusts",
        not_owner: Rejection::ForeignFilter,
        upstream_failure: Rejection::ListFailed,
        reasons: &[
            Allowed(AllowReason::OwnFilter),
            Allowed(AllowReason::Unfiltered),
            Allowed(AllowReason::MergedList),
            Reason::FilterMismatch,
            Denied(Rejection::Unfiltered),
            Denied(Rejection::ListFailed),
        ],
        routes: &[
            route(READ,   "OS-TRUST/trusts",              InFilters,   Nothing, own_trusts),
        ],
    }
    SingleTrust {
        path_keywords: &["OS-TRUST"],
        filters: &[],
        item: TRUST,
        shows_items: true,
        exemption_opens: "read every trust",
        not_owner: Rejection::ForeignTrust,
        upstream_failure: Rejection::ReadFailed,
        reasons: &[
            Allowed(AllowReason::Owner),
            Allowed(AllowReason::KeystoneRefused),
            Reason::Deletion,
            Denied(Rejection::OwnerUnknown),
        ],
        routes: &[
            route(READ,   "OS-TRUST/trusts/*",            InReply,     Nothing, owner),
            route(READ,   "OS-TRUST/trusts/*/roles",      InLookup(1), Nothing, owner),
            route(READ,   "OS-TRUST/trusts/*/roles/*",    InLookup(2), Nothing, owner),
            deletion("OS-TRUST/trusts/*"),
        ],
    }
    Credentials {
        path_keywords: &["credentials"],
        filters: &[USER_ID],
        item: CREDENTIAL,
        shows_items: true,
        exemption_opens: "read and rewrite every EC2 key and TOTP seed, and so log in as their owners",
        not_owner: Rejection::ForeignCredential,
        upstream_failure: Rejection::ReadFailed,
        reasons: &[
            Allowed(AllowReason::Owner),
            Allowed(AllowReason::OwnFilter),
            Allowed(AllowReason::Narrowed),
            Allowed(AllowReason::KeystoneRefused),
            Reason::Deletion,
            Allowed(AllowReason::Exempt(Exemption::KeyReader)),
            Denied(Rejection::OwnerUnknown),
            Denied(Rejection::AmbiguousBody),
        ],
        routes: &[
            route(READ,   "users/*/credentials/OS-EC2",   InPath(2),   Nothing, owner),
            route(READ,   "users/*/credentials/OS-EC2/*", InReply,     Nothing, owner_or_key_reader),
            route(READ,   "credentials",                  InFilters,   Nothing, own_credentials),
            route(READ,   "credentials/*",                InReply,     Nothing, owner),
            // The reply to this is the whole credential.
            route(PATCH,  "credentials/*",                InLookup(0), InBody(changed_credential), stays_with_owner)
                .with_trusts_guarded_by(RuleName::Takeover),
            deletion("credentials/*"),
            deletion("users/*/credentials/OS-EC2/*"),
        ],
    }
    Takeover {
        path_keywords: &["credentials", "users", "OS-FEDERATION", "domains"],
        filters: &[],
        item: CREDENTIAL,
        shows_items: false,
        exemption_opens: "set any password and plant any key, and so log in as any user",
        not_owner: Rejection::ForeignAccount,
        upstream_failure: Rejection::ReadFailed,
        reasons: &[
            Allowed(AllowReason::Owner),
            Allowed(AllowReason::Harmless),
            Allowed(AllowReason::Exempt(Exemption::Domain)),
            Denied(Rejection::AmbiguousBody),
        ],
        routes: &[
            route(POST,   "credentials",                  Nowhere,     InBody(new_credential),  creates_own_credential),
            route(POST,   "users/*/credentials/OS-EC2",   InPath(2),   Always(Credential),      owner),
            route(POST,   "users/*/application_credentials",
                                                          InPath(1),   InBody(new_application_credential), stays_with_owner),
            route(PATCH,  "users/*",                      InPath(0),   InBody(changed_user),    owner_or_harmless),
            route(SET,    "OS-FEDERATION/mappings/*",     Nowhere,     Always(Mapping),         nobody),
            route(SET,    "OS-FEDERATION/identity_providers/*/protocols/*",
                                                          Nowhere,     Always(Protocol),        nobody),
            route(WRITE,  "domains/*/config",             Nowhere,     Always(DomainConfig),    nobody),
            route(WRITE,  "domains/*/config/*",           Nowhere,     Always(DomainConfig),    nobody),
            route(WRITE,  "domains/*/config/*/*",         Nowhere,     Always(DomainConfig),    nobody),
        ],
    }
}

const READ: &[Method] = &[Method::Get, Method::Head];
const POST: &[Method] = &[Method::Post];
const PATCH: &[Method] = &[Method::Patch];
const SET: &[Method] = &[Method::Put, Method::Patch];
const WRITE: &[Method] = &[Method::Put, Method::Patch, Method::Delete];

impl RuleName {
    /// The rules whose events the investigation of a breach needs.
    pub const FOR_INVESTIGATION: [Self; 4] = [
        Self::Changes,
        Self::Credentials,
        Self::Logins,
        Self::Takeover,
    ];

    /// Iterates over all rules, in the order of the table.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::VARIANTS.iter().copied()
    }

    /// Parses a name as a person may type it, in any letter case and perhaps with dashes.
    pub fn from_typed(text: &str) -> Option<Self> {
        text.trim().to_lowercase().replace('-', "_").parse().ok()
    }

    /// Returns the rule's entry in [`RULES`], unless it only records.
    pub fn rule(self) -> Option<&'static Rule> {
        RULES.iter().find(|rule| rule.name == self)
    }

    /// Returns whether the rule never denies a request, and has no exemptions.
    pub fn is_record_only(self) -> bool {
        self.rule().is_none()
    }

    /// Returns the rule's position in the table.
    pub fn sensitivity(self) -> usize {
        self as usize
    }

    /// Returns the name of the rule's table in the config file.
    pub fn section(self) -> String {
        match self {
            Self::TrustList => "policy".into(),
            optional => format!("policy.{optional}"),
        }
    }
}

/// Rules are listed in alphabetical order wherever a user sees them.
impl Ord for RuleName {
    fn cmp(&self, other: &Self) -> Ordering {
        <&str>::from(self).cmp(other.into())
    }
}

impl PartialOrd for RuleName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
