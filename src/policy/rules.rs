//! The rules: which requests each guards, and whom it lets through.

use http::Method;
use serde::Serialize;

use super::body::{PROFILE, Write, changed_credential, changed_user, new_credential};
use super::decision::{Exemption, Grant};
use super::settings::{Policy, Unfiltered};
use super::{Identity, Item, Resource};
use crate::request::Refusal;
use crate::request::target::{Filters, TRUSTEE, TRUSTOR, USER_ID};
use Change::{Always, InBody, Nothing};
use Owners::{InLookup, InPath, InReply, Unnamed};

#[rustfmt::skip]
pub static RULES: [Rule; 4] = [
    Rule {
        name: RuleName::TrustList,
        marks: &["OS-TRUST"],
        filters: &[TRUSTOR, TRUSTEE],
        item: TRUST,
        shows_items: true,
        foreign: Refusal::ForeignFilter,
        failed: Refusal::ListFailed,
        routes: &[
            route(READ,  "OS-TRUST/trusts",              Unnamed,     Nothing, own_trusts),
        ],
    },
    Rule {
        name: RuleName::SingleTrust,
        marks: &["OS-TRUST"],
        filters: &[],
        item: TRUST,
        shows_items: true,
        foreign: Refusal::ForeignTrust,
        failed: Refusal::ReadFailed,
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
        foreign: Refusal::ForeignCredential,
        failed: Refusal::ReadFailed,
        routes: &[
            route(READ,  "users/*/credentials/OS-EC2",   InPath(2),   Nothing, owner),
            route(READ,  "users/*/credentials/OS-EC2/*", InReply,     Nothing, owner_or_key_reader),
            route(READ,  "credentials",                  Unnamed,     Nothing, own_credentials),
            route(READ,  "credentials/*",                InReply,     Nothing, owner),
            // Its reply is the whole credential.
            route(PATCH, "credentials/*",                InLookup(0), InBody(changed_credential), stays_own),
        ],
    },
    Rule {
        name: RuleName::Takeover,
        marks: &["credentials", "users", "OS-FEDERATION", "domains"],
        filters: &[],
        item: CREDENTIAL,
        shows_items: false,
        foreign: Refusal::ForeignAccount,
        failed: Refusal::ReadFailed,
        routes: &[
            route(POST,  "credentials",                  Unnamed,     InBody(new_credential),  opens_own_account),
            route(POST,  "users/*/credentials/OS-EC2",   InPath(2),   Always("credential"),    owner),
            route(PATCH, "users/*",                      InPath(0),   InBody(changed_user),    owner_or_harmless),
            route(SET,   "OS-FEDERATION/mappings/*",     Unnamed,     Always("mapping"),       nobody),
            route(SET,   "OS-FEDERATION/identity_providers/*/protocols/*",
                                                         Unnamed,     Always("protocol"),      nobody),
            route(WRITE, "domains/*/config",             Unnamed,     Always("domain_config"), nobody),
            route(WRITE, "domains/*/config/*",           Unnamed,     Always("domain_config"), nobody),
            route(WRITE, "domains/*/config/*/*",         Unnamed,     Always("domain_config"), nobody),
        ],
    },
];

pub const TRUST: Item = Item("trust", &[TRUSTOR, TRUSTEE]);
const CREDENTIAL: Item = Item("credential", &[USER_ID]);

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
    pub item: Item,
    /// It guards what replies show, and not what requests change.
    pub shows_items: bool,
    /// For a caller who asks for another's.
    pub(super) foreign: Refusal,
    /// For when Keystone gives no usable reply.
    pub failed: Refusal,
    pub(super) routes: &'static [Route],
}

pub struct Route {
    pub(super) methods: &'static [Method],
    /// What follows `/v3/`, with `*` for any one segment.
    pub(super) path: &'static str,
    pub owners: Owners,
    pub change: Change,
    decide: fn(&Facts) -> Result<Grant, Refusal>,
}

/// Where to find whose it is that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owners {
    /// A list, which its filters narrow, or something that is nobody's yet.
    Unnamed,
    /// In the segment before the last so many.
    InPath(usize),
    InReply,
    /// In the item that is so many segments up, which is fetched first.
    InLookup(usize),
}

/// Where to find what a request would change.
#[derive(Clone, Copy)]
pub enum Change {
    Nothing,
    /// This kind of thing, whatever its body says.
    Always(&'static str),
    InBody(fn(&[u8]) -> Option<Write>),
}

/// All that a decision may go by.
pub struct Facts<'a> {
    pub policy: &'a Policy,
    pub rule: &'a Rule,
    pub resource: &'a Resource,
    pub caller: &'a Identity,
    /// Those that the route names.
    pub owners: &'a [String],
    pub write: &'a Write,
}

impl Facts<'_> {
    pub fn decide(&self) -> Result<Grant, Refusal> {
        match self.policy.settings(self.rule.name).exemption(self.caller) {
            Some(exemption) => Ok(Grant::Exempt(exemption)),
            None => (self.resource.route.decide)(self),
        }
    }
}

const fn route(
    methods: &'static [Method],
    path: &'static str,
    owners: Owners,
    change: Change,
    decide: fn(&Facts) -> Result<Grant, Refusal>,
) -> Route {
    Route {
        methods,
        path,
        owners,
        change,
        decide,
    }
}

fn own_trusts(facts: &Facts) -> Result<Grant, Refusal> {
    match facts.policy.unfiltered {
        _ if is_filtered_by_caller(facts)? => Ok(Grant::OwnFilter),
        Unfiltered::Deny => Err(Refusal::Unfiltered),
        Unfiltered::Own => Ok(Grant::OwnList),
        Unfiltered::Forward => Ok(Grant::Unfiltered),
    }
}

fn own_credentials(facts: &Facts) -> Result<Grant, Refusal> {
    Ok(match is_filtered_by_caller(facts)? {
        true => Grant::OwnFilter,
        false => Grant::Narrowed(USER_ID),
    })
}

fn owner(facts: &Facts) -> Result<Grant, Refusal> {
    let is_owner = facts.owners.contains(&facts.caller.user_id);
    is_owner.then_some(Grant::Owner).ok_or(facts.rule.foreign)
}

fn owner_or_key_reader(facts: &Facts) -> Result<Grant, Refusal> {
    let readers = &facts.policy.credentials.ec2_key_readers;
    let is_reader = readers.contains(&facts.caller.user_id);
    match owner(facts) {
        Err(_) if is_reader => Ok(Grant::Exempt(Exemption::KeyReader)),
        outcome => outcome,
    }
}

fn stays_own(facts: &Facts) -> Result<Grant, Refusal> {
    let Facts {
        policy,
        caller,
        write,
        ..
    } = facts;
    let takeover = policy.settings(RuleName::Takeover);
    // Keystone 22 lets a key's type be changed, then its blob's trust, and then its type again.
    let guards_trusts =
        takeover.mode >= policy.mode(RuleName::Credentials) && takeover.exemption(caller).is_none();
    let grant = owner(facts)?;
    if write
        .user_id
        .as_ref()
        .is_some_and(|id| *id != caller.user_id)
    {
        Err(facts.rule.foreign)
    } else if guards_trusts && write.foreign_trust(caller).is_some() {
        Err(Refusal::ForeignAccount)
    } else {
        Ok(grant)
    }
}

fn opens_own_account(facts: &Facts) -> Result<Grant, Refusal> {
    let Facts { caller, write, .. } = facts;
    let is_own =
        write.user_id.as_ref() == Some(&caller.user_id) && write.foreign_trust(caller).is_none();
    is_own.then_some(Grant::Owner).ok_or(facts.rule.foreign)
}

fn owner_or_harmless(facts: &Facts) -> Result<Grant, Refusal> {
    let keeps_id = facts.write.id.iter().all(|id| facts.owners.contains(id));
    match owner(facts) {
        Err(_) if facts.write.kind == PROFILE && keeps_id => Ok(Grant::Harmless),
        outcome => outcome,
    }
}

/// It can make anybody anybody.
fn nobody(facts: &Facts) -> Result<Grant, Refusal> {
    Err(facts.rule.foreign)
}

/// Refuses a filter that names anyone but the caller, and tells whether there is one at all.
fn is_filtered_by_caller(facts: &Facts) -> Result<bool, Refusal> {
    let mut is_filtered = false;
    for user_id in facts.resource.target.filtered_users() {
        if user_id != facts.caller.user_id {
            return Err(facts.rule.foreign);
        }
        is_filtered = true;
    }
    Ok(is_filtered)
}
