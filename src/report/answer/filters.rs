//! The filters of `access` and `events`, and the part of them that one event is enough for.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use strum::VariantArray;

use super::affected_users::{Access, Owner, accesses_in};
use super::items::{ItemMatch, WantedItem};
use super::tokens::{TokenId, WantedTokens};
use super::users::Users;
use crate::audit::ACTIONS;
use crate::policy::{Outcome, RuleName};
use crate::report::coverage::notes::Note;
use crate::report::input::request::Request;
use crate::util::enumeration;
use crate::util::values::parse_network;

/// The length of every audit id that Keystone makes.
const AUDIT_ID_BYTES: usize = 22;

/// The options that select events. The values of one are alternatives, and all options must match.
#[derive(clap::Args)]
pub struct FilterOptions {
    /// Only requests by this user, given as an id or a name, including those made with a trust. May
    /// be repeated
    #[arg(long = "caller", value_name = "USER")]
    pub callers: Vec<String>,
    /// Only events that may affect this user, given as an id or a name. May be repeated
    #[arg(long = "owner", value_name = "USER")]
    pub owners: Vec<String>,
    /// Only events that may involve the credential, access key, trust or other thing with this id.
    /// May be repeated
    #[arg(long = "item", value_name = "ID", value_parser = item_id)]
    items: Vec<String>,
    /// Only requests from this IP address or CIDR. May be repeated
    #[arg(long = "client", value_name = "ADDRESS", value_parser = network, value_delimiter = ',')]
    clients: Vec<IpNet>,
    #[arg(
        long = "outcome",
        value_name = "NAME",
        value_parser = outcome,
        value_delimiter = ',',
        help = format!("Only rows with this outcome: {}. May be repeated", outcome_names())
    )]
    pub outcomes: Vec<Outcome>,
    /// Only requests that are not from this IP address or CIDR, such as the office's. May be repeated
    #[arg(long = "not-client", value_name = "ADDRESS", value_parser = network, value_delimiter = ',')]
    not_clients: Vec<IpNet>,
    /// Only writes with this action, such as create_grant. May be repeated
    #[arg(long = "action", value_name = "NAME", value_parser = action, value_delimiter = ',')]
    actions: Vec<&'static str>,
    /// Only what the token with this audit id did, with its login and the tokens that were rescoped
    /// from it. May be repeated
    #[arg(long = "audit-id", value_name = "ID", value_parser = audit_id, allow_hyphen_values = true)]
    audit_ids: Vec<String>,
    /// Only events that deserve a review, such as a grant of admin or a changed endpoint
    #[arg(long)]
    pub sensitive: bool,
}

/// Applies every filter but the users', whose names may appear only at the end of the log.
pub struct EventFilter<'a> {
    options: &'a FilterOptions,
    items: Vec<WantedItem>,
    pub tokens: WantedTokens,
    lists_logins: bool,
}

impl FilterOptions {
    /// Returns the users that the options name.
    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.callers.iter().chain(&self.owners).map(String::as_str)
    }

    /// Returns whether the question is what happened to some users' items, or to certain items.
    pub fn is_about_items(&self) -> bool {
        !self.owners.is_empty() || !self.items.is_empty()
    }

    /// Returns the rules that only record, as far as the answer depends on them.
    pub fn needed_rules(&self) -> BTreeSet<RuleName> {
        let mut rules = BTreeSet::new();
        if self.outcomes.contains(&Outcome::Login) || !self.audit_ids.is_empty() {
            rules.insert(RuleName::Logins);
        }
        if self.sensitive || !self.actions.is_empty() {
            rules.insert(RuleName::Changes);
        }
        rules
    }

    /// Applies the filters that need only the event's own fields.
    fn selects(&self, request: &Request) -> bool {
        let event = &request.event;
        let client = event.client.as_deref();
        let has_action = event
            .action
            .as_deref()
            .is_some_and(|it| self.actions.contains(&it));
        (self.clients.is_empty() || is_in(client, &self.clients))
            && !is_in(client, &self.not_clients)
            && (self.actions.is_empty() || has_action)
            && (!self.sensitive || event.sensitive.is_some())
    }
}

impl<'a> EventFilter<'a> {
    /// Logins would drown everything else, so they are listed only if a filter or `--rule` asks.
    pub fn new(options: &'a FilterOptions, is_logins_rule_named: bool) -> Self {
        let has_filter = options.is_about_items()
            || !options.callers.is_empty()
            || !options.clients.is_empty()
            || !options.not_clients.is_empty()
            || !options.audit_ids.is_empty()
            || !options.outcomes.is_empty();
        Self {
            options,
            items: options.items.iter().map(|id| WantedItem::new(id)).collect(),
            tokens: WantedTokens::new(&options.audit_ids),
            lists_logins: has_filter || is_logins_rule_named,
        }
    }

    /// Returns the accesses in `request` that could become rows.
    pub fn accesses_in(&mut self, request: &Request, users: &mut Users) -> Vec<Access> {
        if (request.is_login() && !self.lists_logins)
            || !self.options.selects(request)
            || self.is_other_token(request)
        {
            return Vec::new();
        }
        let by_item = self.items.iter_mut().map(|item| item.test(request)).min();
        if by_item == Some(ItemMatch::No) {
            return Vec::new();
        }
        let mut accesses = accesses_in(request, users);
        let has_owner_filter = !self.options.owners.is_empty();
        if !has_owner_filter {
            accesses.retain(|access| !matches!(access.owner, Owner::AnyoneExcept(_)));
        }
        if let Some(by_item @ (ItemMatch::Listed | ItemMatch::Possible)) = by_item {
            narrow_to_item(&mut accesses, by_item, has_owner_filter);
        }
        let outcomes = &self.options.outcomes;
        // A login that does not name its key or its user is an `unknown` row, but still a login.
        let is_wanted_login = request.is_login() && outcomes.contains(&Outcome::Login);
        if !outcomes.is_empty() && !is_wanted_login {
            accesses.retain(|access| outcomes.contains(&access.outcome));
        }
        if !self.options.audit_ids.is_empty() {
            for access in &mut accesses {
                access.token = request.event.audit_id.as_deref().map(TokenId::of);
            }
        }
        accesses
    }

    /// Returns whether `--audit-id` is already known not to select the request.
    fn is_other_token(&self, request: &Request) -> bool {
        if self.options.audit_ids.is_empty() {
            return false;
        }
        match &request.event.audit_id {
            Some(id) => request.is_login() && !self.tokens.contains(TokenId::of(id)),
            None => true,
        }
    }

    /// Returns what the search cannot show. `rules` are those that were named.
    pub fn notes(&self, rules: &BTreeSet<RuleName>) -> Vec<Note> {
        let not_named = self.items.iter().filter(|item| !item.is_named);
        let mut notes = Vec::from_iter(not_named.map(|item| Note::ItemNotNamed(item.text.clone())));
        if !self.items.is_empty() {
            notes.push(Note::UnrecordedUses);
        }
        let FilterOptions {
            clients, outcomes, ..
        } = self.options;
        let names_logins = rules.contains(&RuleName::Logins);
        let wants_failures = if outcomes.is_empty() {
            names_logins || !clients.is_empty()
        } else {
            outcomes.contains(&Outcome::Refused) || outcomes.contains(&Outcome::Nothing)
        };
        if wants_failures && (names_logins || rules.is_empty()) {
            notes.push(Note::FailedLogins);
        }
        if outcomes.contains(&Outcome::Own) {
            notes.push(Note::OwnReads);
        }
        notes
    }
}

/// Reduces the accesses of an event that does not say whose the wanted item is.
fn narrow_to_item(accesses: &mut Vec<Access>, by_item: ItemMatch, has_owner_filter: bool) {
    accesses.retain(|access| !matches!(access.outcome, Outcome::Refused | Outcome::Nothing));
    if !has_owner_filter && accesses.len() > 1 {
        accesses.truncate(1);
        accesses[0].owner = Owner::Unnamed;
    }
    if by_item == ItemMatch::Possible {
        for access in accesses {
            access.outcome = Outcome::Unknown;
        }
    }
}

fn item_id(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() {
        return Err("expected an id or an access key");
    }
    Ok(text.trim().to_owned())
}

/// Returns whether the address of a client is in one of `networks`.
pub fn is_in(client: Option<&str>, networks: &[IpNet]) -> bool {
    networks.iter().any(|network| {
        let address = client.unwrap_or_default().parse::<IpAddr>();
        address.is_ok_and(|address| network.contains(&address.to_canonical()))
    })
}

fn audit_id(text: &str) -> Result<String, &'static str> {
    let id = text.trim();
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if id.len() != AUDIT_ID_BYTES || !id.bytes().all(is_allowed) {
        return Err(
            "expected an event's audit_id, which is 22 letters and digits, and not the token itself",
        );
    }
    Ok(id.to_owned())
}

/// Accepts a name as `policy.yaml` has it, too.
fn action(text: &str) -> Result<&'static str, String> {
    let typed = text.trim().to_lowercase().replace('-', "_");
    let typed = typed.trim_start_matches("identity:");
    let names = BTreeSet::from_iter(ACTIONS.iter().map(|&(_, _, action, _)| action));
    if let Some(name) = names.get(typed) {
        return Ok(name);
    }
    let mut nearest = Vec::from_iter(names);
    nearest.sort_by_key(|name| (!name.contains(typed), strsim::levenshtein(name, typed)));
    nearest.truncate(3);
    Err(format!(
        "no such action. The nearest are {}",
        enumeration(nearest, "and")
    ))
}

/// Parses the value of `--client` or `--not-client`.
pub fn network(text: &str) -> Result<IpNet, &'static str> {
    parse_network(text).ok_or("expected an IP address or a CIDR, such as 192.0.2.7 or 192.0.2.0/24")
}

fn outcome(text: &str) -> Result<Outcome, String> {
    let name = text.trim().to_lowercase();
    name.parse()
        .map_err(|_| format!("expected {}", outcome_names()))
}

fn outcome_names() -> String {
    enumeration(Outcome::VARIANTS, "or")
}
