//! The rule table, and the functions that decide each route.

use http::Method;
use serde::{Deserialize, Serialize};

use super::body::{
    ChangeKind, WriteRequest, changed_credential, changed_user, new_application_credential,
    new_credential,
};
use super::decision::{AllowReason, Exemption, Verdict};
use super::settings::{Mode, Policy, Unfiltered};
use super::{Identity, ItemKind, Resource};
use crate::request::Rejection;
use crate::request::target::{Filters, TRUSTEE, TRUSTOR, USER_ID};
use ChangeKind::{Credential, DomainConfig, Mapping, Protocol};
use ChangeSource::{Always, Deletion, InBody, Nothing};
use OwnerSource::{InFilters, InLookup, InPath, InReply, Nowhere};

/// All rules. Each route lists its methods, its path, the source of its owners, what it changes,
/// and the function that decides it.
#[rustfmt::skip]
pub static RULES: [Rule; 4] = [
    Rule {
        name: RuleName::TrustList,
        path_keywords: &["OS-TRUST"],
        filters: &[TRUSTOR, TRUSTEE],
        item: TRUST,
        shows_items: true,
        not_owner: Rejection::ForeignFilter,
        upstream_failure: Rejection::ListFailed,
        routes: &[
            route(READ,   "OS-TRUST/trusts",              InFilters,   Nothing, own_trusts),
        ],
    },
    Rule {
        name: RuleName::SingleTrust,
        path_keywords: &["OS-TRUST"],
        filters: &[],
        item: TRUST,
        shows_items: true,
        not_owner: Rejection::ForeignTrust,
        upstream_failure: Rejection::ReadFailed,
        routes: &[
            route(READ,   "OS-TRUST/trusts/*",            InReply,     Nothing, owner),
            route(READ,   "OS-TRUST/trusts/*/roles",      InLookup(1), Nothing, owner),
            route(READ,   "OS-TRUST/trusts/*/roles/*",    InLookup(2), Nothing, owner),
            route(DELETE, "OS-TRUST/trusts/*",            InLookup(0), Deletion, anybody),
        ],
    },
    Rule {
        name: RuleName::Credentials,
        path_keywords: &["credentials"],
        filters: &[USER_ID],
        item: CREDENTIAL,
        shows_items: true,
        not_owner: Rejection::ForeignCredential,
        upstream_failure: Rejection::ReadFailed,
        routes: &[
            route(READ,   "users/*/credentials/OS-EC2",   InPath(2),   Nothing, owner),
            route(READ,   "users/*/credentials/OS-EC2/*", InReply,     Nothing, owner_or_key_reader),
            route(READ,   "credentials",                  InFilters,   Nothing, own_credentials),
            route(READ,   "credentials/*",                InReply,     Nothing, owner),
            // The reply to this is the whole credential.
            route(PATCH,  "credentials/*",                InLookup(0), InBody(changed_credential), stays_with_owner),
            route(DELETE, "credentials/*",                InLookup(0), Deletion, anybody),
            route(DELETE, "users/*/credentials/OS-EC2/*", InLookup(0), Deletion, anybody),
        ],
    },
    Rule {
        name: RuleName::Takeover,
        path_keywords: &["credentials", "users", "OS-FEDERATION", "domains"],
        filters: &[],
        item: CREDENTIAL,
        shows_items: false,
        not_owner: Rejection::ForeignAccount,
        upstream_failure: Rejection::ReadFailed,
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
    },
];

/// The JSON keys of a trust.
pub const TRUST: ItemKind = ItemKind {
    object: "trust",
    owner_fields: &[TRUSTOR, TRUSTEE],
};
/// The JSON keys of a user, who is the owner of their own account.
pub const USER: ItemKind = ItemKind {
    object: "user",
    owner_fields: &["id"],
};
const CREDENTIAL: ItemKind = ItemKind {
    object: "credential",
    owner_fields: &[USER_ID],
};

const READ: &[Method] = &[Method::GET, Method::HEAD];
const POST: &[Method] = &[Method::POST];
const PATCH: &[Method] = &[Method::PATCH];
const DELETE: &[Method] = &[Method::DELETE];
const SET: &[Method] = &[Method::PUT, Method::PATCH];
const WRITE: &[Method] = &[Method::PUT, Method::PATCH, Method::DELETE];

/// A rule's name in the config file, the log, the metrics and the reports. The variants are in
/// alphabetical order, which is their order in the log.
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
    strum::Display,
    strum::IntoStaticStr,
    strum::VariantArray,
    strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum RuleName {
    Credentials,
    SingleTrust,
    Takeover,
    TrustList,
}

impl RuleName {
    /// Returns the name of the rule's table in the config file.
    pub fn section(self) -> String {
        match self {
            Self::TrustList => "policy".into(),
            optional => format!("policy.{optional}"),
        }
    }
}

/// A group of routes that share a mode and exemptions.
pub struct Rule {
    pub name: RuleName,
    /// Every spelling of the rule's paths contains one of these words.
    pub(super) path_keywords: &'static [&'static str],
    pub(super) filters: Filters,
    pub item: ItemKind,
    /// Whether the rule guards what replies show, and not only what requests change.
    pub shows_items: bool,
    /// The error response for a caller who does not own the item.
    pub(super) not_owner: Rejection,
    /// The error response for a read to which Keystone gives no usable reply.
    pub upstream_failure: Rejection,
    pub(super) routes: &'static [Route],
}

/// One guarded operation of Keystone's API.
pub struct Route {
    pub(super) methods: &'static [Method],
    /// The path after `/v3/`, in which `*` matches one segment.
    pub(super) path: &'static str,
    pub owners: OwnerSource,
    pub change: ChangeSource,
    evaluate: fn(&PolicyInput) -> Result<AllowReason, Rejection>,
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
    /// The request deletes its item. It is recorded and never denied, because removing a leaked key
    /// must always work.
    Deletion,
}

/// Everything that a decision may depend on.
pub struct PolicyInput<'a> {
    pub policy: &'a Policy,
    pub rule: &'a Rule,
    pub resource: &'a Resource,
    pub caller: &'a Identity,
    /// The item's owners, from the path, a lookup or the reply. It is empty if they are not known.
    pub owners: &'a [String],
    pub write: Option<&'a WriteRequest>,
    /// The domain that the token is scoped to, if a lookup has confirmed that the one user whom the
    /// request changes is in that domain too.
    pub shared_domain: Option<&'a str>,
}

impl PolicyInput<'_> {
    /// Evaluates the rule's exemptions and then the route's function.
    pub fn evaluate(&self) -> Verdict {
        let settings = self.policy.settings(self.rule.name);
        let route = self.resource.route;
        let result = match settings.exemption(self.caller) {
            // A deletion needs no exemption, and is logged in the same way for every caller.
            Some(exemption) if !route.is_deletion() => Ok(AllowReason::Exempt(exemption)),
            _ => (route.evaluate)(self).or_else(|denial| exempt_domain(self, denial)),
        };
        // A trust in a blob gives access to an account, so `takeover` applies on any rule's route.
        if result.is_ok() && self.names_another_trust() {
            let takeover = self.policy.settings(RuleName::Takeover);
            if takeover.mode != Mode::Off && takeover.exemption(self.caller).is_none() {
                return Verdict {
                    rule: RuleName::Takeover,
                    // A route in audit mode never denies a request.
                    mode: takeover.mode.min(settings.mode),
                    result: Err(Rejection::ForeignAccount),
                };
            }
        }
        Verdict {
            rule: self.rule.name,
            mode: settings.mode,
            result,
        }
    }

    fn is_owner(&self) -> bool {
        self.owners.contains(&self.caller.user_id)
    }

    fn names_another_user(&self) -> bool {
        self.write
            .is_some_and(|write| write.names_another_user(self.caller))
    }

    fn names_another_trust(&self) -> bool {
        self.write
            .is_some_and(|write| write.names_another_trust(self.caller))
    }
}

impl Route {
    /// Returns whether the route deletes a trust or a credential.
    pub fn is_deletion(&self) -> bool {
        matches!(self.change, Deletion)
    }
}

const fn route(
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
    }
}

fn own_trusts(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if is_filtered_by_caller(input)? {
        return Ok(AllowReason::OwnFilter);
    }
    match input.policy.unfiltered {
        Unfiltered::Deny => Err(Rejection::Unfiltered),
        Unfiltered::Own => Ok(AllowReason::MergedList),
        Unfiltered::Forward => Ok(AllowReason::Unfiltered),
    }
}

fn own_credentials(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if is_filtered_by_caller(input)? {
        Ok(AllowReason::OwnFilter)
    } else {
        Ok(AllowReason::Narrowed)
    }
}

fn owner(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if input.is_owner() {
        Ok(AllowReason::Owner)
    } else {
        Err(input.rule.not_owner)
    }
}

fn owner_or_key_reader(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    let readers = &input.policy.credentials.ec2_key_readers;
    if !input.is_owner() && readers.contains(&input.caller.user_id) {
        return Ok(AllowReason::Exempt(Exemption::KeyReader));
    }
    owner(input)
}

/// Allows the owner, unless the body assigns the item to another user.
fn stays_with_owner(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    if input.names_another_user() {
        return Err(input.rule.not_owner);
    }
    owner(input)
}

fn creates_own_credential(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    let user_id = input.write.and_then(|write| write.user_id.as_ref());
    if user_id != Some(&input.caller.user_id) || input.names_another_trust() {
        return Err(input.rule.not_owner);
    }
    Ok(AllowReason::Owner)
}

fn owner_or_harmless(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    let is_harmless = |write: &WriteRequest| {
        let keeps_id = write.id.iter().all(|id| input.owners.contains(id));
        write.kind == ChangeKind::Profile && keeps_id
    };
    if !input.is_owner() && input.write.is_some_and(is_harmless) {
        return Ok(AllowReason::Harmless);
    }
    owner(input)
}

/// Allows every caller. Only the reason depends on who owns the item.
fn anybody(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    owner(input).or(Ok(AllowReason::Deletion))
}

/// Lifts a `denial` if the caller changes a user of their own domain, and that domain is exempt.
fn exempt_domain(input: &PolicyInput, denial: Rejection) -> Result<AllowReason, Rejection> {
    let settings = input.policy.settings(input.rule.name);
    let mut exempt = settings.exempt_domain_ids.into_iter().flatten();
    if exempt.any(|id| Some(id.as_str()) == input.shared_domain) {
        return Ok(AllowReason::Exempt(Exemption::Domain));
    }
    Err(denial)
}

/// Denies every caller. A mapping, a protocol or a domain's config can let anyone log in as any
/// user.
fn nobody(input: &PolicyInput) -> Result<AllowReason, Rejection> {
    Err(input.rule.not_owner)
}

/// Returns whether the request has a user filter, and denies it if any filter names another user.
fn is_filtered_by_caller(input: &PolicyInput) -> Result<bool, Rejection> {
    let mut is_filtered = false;
    for user_id in input.resource.target.filtered_users() {
        if *user_id != input.caller.user_id {
            return Err(input.rule.not_owner);
        }
        is_filtered = true;
    }
    Ok(is_filtered)
}
