//! The rules: which requests each guards, and whom it lets through.

use http::Method;
use serde::Serialize;

use super::body::{
    ChangeKind, Write, changed_credential, changed_user, new_application_credential, new_credential,
};
use super::decision::{Exemption, Grant, Verdict};
use super::settings::{Mode, Policy, Unfiltered};
use super::{Identity, ItemKind, Resource};
use crate::request::Rejection;
use crate::request::target::{Filters, TRUSTEE, TRUSTOR, USER_ID};
use Change::{Always, InBody, Nothing};
use ChangeKind::{Credential, DomainConfig, Mapping, Protocol};
use Where::{InFilters, InLookup, InPath, InReply, Nowhere};

/// Each route has its methods, its path, where its owners are named, what it changes, and who passes.
#[rustfmt::skip]
pub static RULES: [Rule; 4] = [
    Rule {
        name: RuleName::TrustList,
        marks: &["OS-TRUST"],
        filters: &[TRUSTOR, TRUSTEE],
        item: TRUST,
        shows_items: true,
        foreign: Rejection::ForeignFilter,
        failed: Rejection::ListFailed,
        routes: &[
            route(READ,  "OS-TRUST/trusts",              InFilters,   Nothing, own_trusts),
        ],
    },
    Rule {
        name: RuleName::SingleTrust,
        marks: &["OS-TRUST"],
        filters: &[],
        item: TRUST,
        shows_items: true,
        foreign: Rejection::ForeignTrust,
        failed: Rejection::ReadFailed,
        routes: &[
            route(READ,  "OS-TRUST/trusts/*",            InReply,     Nothing, owner),
            route(READ,  "OS-TRUST/trusts/*/roles",      InLookup(1), Nothing, owner),
            route(READ,  "OS-TRUST/trusts/*/roles/*",    InLookup(2), Nothing, owner),
        ],
    },
    Rule {
        name: RuleName::Credentials,
        marks: &["credentials"],
        filters: &[USER_ID],
        item: CREDENTIAL,
        shows_items: true,
        foreign: Rejection::ForeignCredential,
        failed: Rejection::ReadFailed,
        routes: &[
            route(READ,  "users/*/credentials/OS-EC2",   InPath(2),   Nothing, owner),
            route(READ,  "users/*/credentials/OS-EC2/*", InReply,     Nothing, owner_or_key_reader),
            route(READ,  "credentials",                  InFilters,   Nothing, own_credentials),
            route(READ,  "credentials/*",                InReply,     Nothing, owner),
            // The reply to this is the whole credential.
            route(PATCH, "credentials/*",                InLookup(0), InBody(changed_credential), stays_with_owner),
        ],
    },
    Rule {
        name: RuleName::Takeover,
        marks: &["credentials", "users", "OS-FEDERATION", "domains"],
        filters: &[],
        item: CREDENTIAL,
        shows_items: false,
        foreign: Rejection::ForeignAccount,
        failed: Rejection::ReadFailed,
        routes: &[
            route(POST,  "credentials",                  Nowhere,     InBody(new_credential),  opens_own_account),
            route(POST,  "users/*/credentials/OS-EC2",   InPath(2),   Always(Credential),      owner),
            route(POST,  "users/*/application_credentials",
                                                         InPath(1),   InBody(new_application_credential), stays_with_owner),
            route(PATCH, "users/*",                      InPath(0),   InBody(changed_user),    owner_or_harmless),
            route(SET,   "OS-FEDERATION/mappings/*",     Nowhere,     Always(Mapping),         nobody),
            route(SET,   "OS-FEDERATION/identity_providers/*/protocols/*",
                                                         Nowhere,     Always(Protocol),        nobody),
            route(WRITE, "domains/*/config",             Nowhere,     Always(DomainConfig),    nobody),
            route(WRITE, "domains/*/config/*",           Nowhere,     Always(DomainConfig),    nobody),
            route(WRITE, "domains/*/config/*/*",         Nowhere,     Always(DomainConfig),    nobody),
        ],
    },
];

pub const TRUST: ItemKind = ItemKind {
    object: "trust",
    owner_fields: &[TRUSTOR, TRUSTEE],
};
const CREDENTIAL: ItemKind = ItemKind {
    object: "credential",
    owner_fields: &[USER_ID],
};

const READ: &[Method] = &[Method::GET, Method::HEAD];
const POST: &[Method] = &[Method::POST];
const PATCH: &[Method] = &[Method::PATCH];
const SET: &[Method] = &[Method::PUT, Method::PATCH];
const WRITE: &[Method] = &[Method::PUT, Method::PATCH, Method::DELETE];

/// A rule's name in the config file, the log, the metrics and the reports. The order is the
/// alphabet's, in which the log lists them.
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
    /// Its table in the config file.
    pub fn section(self) -> String {
        match self {
            Self::TrustList => "policy".into(),
            further => format!("policy.{further}"),
        }
    }
}

pub struct Rule {
    pub name: RuleName,
    /// Every spelling of its paths holds one of these, however a server reads it.
    pub(super) marks: &'static [&'static str],
    pub(super) filters: Filters,
    pub item: ItemKind,
    /// Whether the rule guards what replies show, and not only what requests change.
    pub shows_items: bool,
    /// The refusal for a caller who asks for another's.
    pub(super) foreign: Rejection,
    /// The refusal for a read to which Keystone gives no usable reply.
    pub failed: Rejection,
    pub(super) routes: &'static [Route],
}

pub struct Route {
    pub(super) methods: &'static [Method],
    /// What follows `/v3/`, with `*` for any one segment.
    pub(super) path: &'static str,
    pub owners: Where,
    pub change: Change,
    decide: fn(&Facts) -> Result<Grant, Rejection>,
}

/// Where the owners of what a request asks for are named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Where {
    /// What the request makes or changes has no owner yet, or never has one.
    Nowhere,
    InFilters,
    /// In the path's segment before the last so many.
    InPath(usize),
    InReply,
    /// In the item that is so many segments up, which is fetched first.
    InLookup(usize),
}

/// What a request changes.
#[derive(Clone, Copy)]
pub enum Change {
    Nothing,
    /// This kind of thing, whatever its body says.
    Always(ChangeKind),
    /// What this function reads from its body.
    InBody(fn(&[u8]) -> Option<Write>),
}

/// All that a decision may go by.
pub struct Facts<'a> {
    pub policy: &'a Policy,
    pub rule: &'a Rule,
    pub resource: &'a Resource,
    pub caller: &'a Identity,
    /// The item's owners, from the path, a look-up or the reply. It is empty if they are not known.
    pub owners: &'a [String],
    pub write: Option<&'a Write>,
}

impl Facts<'_> {
    pub fn decide(&self) -> Verdict {
        let settings = self.policy.settings(self.rule.name);
        let ruling = match settings.exemption(self.caller) {
            Some(exemption) => Ok(Grant::Exempt(exemption)),
            None => (self.resource.route.decide)(self),
        };
        // A trust in a blob is a way into an account, so `takeover` has a say under any rule's route.
        if ruling.is_ok() && self.names_another_trust() {
            let takeover = self.policy.settings(RuleName::Takeover);
            if takeover.mode != Mode::Off && takeover.exemption(self.caller).is_none() {
                return Verdict {
                    rule: RuleName::Takeover,
                    // A route that is only audited stops nothing.
                    mode: takeover.mode.min(settings.mode),
                    ruling: Err(Rejection::ForeignAccount),
                };
            }
        }
        Verdict {
            rule: self.rule.name,
            mode: settings.mode,
            ruling,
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

const fn route(
    methods: &'static [Method],
    path: &'static str,
    owners: Where,
    change: Change,
    decide: fn(&Facts) -> Result<Grant, Rejection>,
) -> Route {
    Route {
        methods,
        path,
        owners,
        change,
        decide,
    }
}

fn own_trusts(facts: &Facts) -> Result<Grant, Rejection> {
    if is_filtered_by_caller(facts)? {
        return Ok(Grant::OwnFilter);
    }
    match facts.policy.unfiltered {
        Unfiltered::Deny => Err(Rejection::Unfiltered),
        Unfiltered::Own => Ok(Grant::OwnList),
        Unfiltered::Forward => Ok(Grant::Unfiltered),
    }
}

fn own_credentials(facts: &Facts) -> Result<Grant, Rejection> {
    if is_filtered_by_caller(facts)? {
        Ok(Grant::OwnFilter)
    } else {
        Ok(Grant::Narrowed)
    }
}

fn owner(facts: &Facts) -> Result<Grant, Rejection> {
    if facts.is_owner() {
        Ok(Grant::Owner)
    } else {
        Err(facts.rule.foreign)
    }
}

fn owner_or_key_reader(facts: &Facts) -> Result<Grant, Rejection> {
    let readers = &facts.policy.credentials.ec2_key_readers;
    if !facts.is_owner() && readers.contains(&facts.caller.user_id) {
        return Ok(Grant::Exempt(Exemption::KeyReader));
    }
    owner(facts)
}

/// The caller is the owner, and the body hands the item to nobody else.
fn stays_with_owner(facts: &Facts) -> Result<Grant, Rejection> {
    if facts.names_another_user() {
        return Err(facts.rule.foreign);
    }
    owner(facts)
}

fn opens_own_account(facts: &Facts) -> Result<Grant, Rejection> {
    let user_id = facts.write.and_then(|write| write.user_id.as_ref());
    if user_id != Some(&facts.caller.user_id) || facts.names_another_trust() {
        return Err(facts.rule.foreign);
    }
    Ok(Grant::Owner)
}

fn owner_or_harmless(facts: &Facts) -> Result<Grant, Rejection> {
    let is_harmless = |write: &Write| {
        let keeps_id = write.id.iter().all(|id| facts.owners.contains(id));
        write.kind == ChangeKind::Profile && keeps_id
    };
    if !facts.is_owner() && facts.write.is_some_and(is_harmless) {
        return Ok(Grant::Harmless);
    }
    owner(facts)
}

/// A mapping, a protocol or a domain's config can let any person log in as any user.
fn nobody(facts: &Facts) -> Result<Grant, Rejection> {
    Err(facts.rule.foreign)
}

/// Refuses a filter that names anyone but the caller, and tells whether there is one at all.
fn is_filtered_by_caller(facts: &Facts) -> Result<bool, Rejection> {
    let mut is_filtered = false;
    for user_id in facts.resource.target.filtered_users() {
        if *user_id != facts.caller.user_id {
            return Err(facts.rule.foreign);
        }
        is_filtered = true;
    }
    Ok(is_filtered)
}
