//! The three rules: which requests each guards, and whom it lets through.

use super::decision::{Exemption, Grant};
use super::settings::{Policy, RuleSettings, Unfiltered};
use crate::caller::Identity;
use crate::refusal::Refusal;
use crate::request::target::{Filters, TRUSTEE, TRUSTOR, Target, USER_ID};
use Owners::{InLookup, InPath, InReply, Unnamed};

#[rustfmt::skip]
pub static RULES: [Rule; 3] = [
    Rule {
        name: "trust_list",
        settings: Policy::settings,
        mark: "OS-TRUST",
        filters: &[TRUSTOR, TRUSTEE],
        item: ("trust", &[]),
        foreign: Refusal::ForeignFilter,
        failed: Refusal::ListFailed,
        routes: &[
            route(READ,  "OS-TRUST/trusts",              Unnamed,     own_trusts),
        ],
    },
    Rule {
        name: "single_trust",
        settings: |policy| policy.single_trust.settings(),
        mark: "OS-TRUST",
        filters: &[],
        item: ("trust", &[TRUSTOR, TRUSTEE]),
        foreign: Refusal::ForeignTrust,
        failed: Refusal::ReadFailed,
        routes: &[
            route(READ,  "OS-TRUST/trusts/*",            InReply,     owner),
            route(READ,  "OS-TRUST/trusts/*/roles",      InLookup(1), owner),
            route(READ,  "OS-TRUST/trusts/*/roles/*",    InLookup(2), owner),
        ],
    },
    Rule {
        name: "credentials",
        settings: |policy| policy.credentials.settings(),
        mark: "credentials",
        filters: &[USER_ID],
        item: ("credential", &[USER_ID]),
        foreign: Refusal::ForeignCredential,
        failed: Refusal::ReadFailed,
        routes: &[
            route(READ,  "users/*/credentials/OS-EC2",   InPath(2),   owner),
            route(READ,  "users/*/credentials/OS-EC2/*", InReply,     owner_or_key_reader),
            route(READ,  "credentials",                  Unnamed,     own_credentials),
            route(READ,  "credentials/*",                InReply,     owner),
            // Its reply is the whole credential.
            route(PATCH, "credentials/*",                InLookup(0), owner),
        ],
    },
];

const READ: &[&str] = &["GET", "HEAD"];
const PATCH: &[&str] = &["PATCH"];

pub struct Rule {
    /// In logs and metrics.
    pub name: &'static str,
    pub(super) settings: fn(&Policy) -> RuleSettings<'_>,
    /// Every spelling of its paths holds this, however a server reads it.
    pub(super) mark: &'static str,
    pub(super) filters: Filters,
    /// The object in Keystone's reply for one item, and its fields that name the owners.
    pub(super) item: (&'static str, &'static [&'static str]),
    /// For a caller who asks for another's.
    pub(super) foreign: Refusal,
    /// For when Keystone gives no usable reply.
    pub failed: Refusal,
    pub(super) routes: &'static [Route],
}

pub struct Route {
    pub(super) methods: &'static [&'static str],
    /// What follows `/v3/`, with `*` for any one segment.
    pub(super) path: &'static str,
    pub owners: Owners,
    pub(super) decide: fn(&Facts) -> Result<Grant, Refusal>,
}

/// Where to find whose it is that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owners {
    /// A list, which its filters narrow.
    Unnamed,
    /// In the segment before the last so many.
    InPath(usize),
    InReply,
    /// In the item that is so many segments up, which is fetched first.
    InLookup(usize),
}

/// All that a decision may go by.
pub(super) struct Facts<'a> {
    pub policy: &'a Policy,
    pub rule: &'a Rule,
    pub caller: &'a Identity,
    pub target: &'a Target,
    pub owners: &'a [String],
}

const fn route(
    methods: &'static [&'static str],
    path: &'static str,
    owners: Owners,
    decide: fn(&Facts) -> Result<Grant, Refusal>,
) -> Route {
    Route {
        methods,
        path,
        owners,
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

/// Refuses a filter that names anyone but the caller, and tells whether there is one at all.
fn is_filtered_by_caller(facts: &Facts) -> Result<bool, Refusal> {
    let mut filters = facts.target.filters_naming(&facts.caller.user_id);
    filters.try_fold(false, |_, names_caller| {
        names_caller.then_some(true).ok_or(facts.rule.foreign)
    })
}
