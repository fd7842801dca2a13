//! The filters of `access` and `events`, and the part of them that one event is enough for.

use std::net::IpAddr;

use ipnet::IpNet;
use strum::VariantArray;

use super::affected_users::{Access, Owner, accesses_in};
use super::items::{ItemMatch, WantedItem};
use super::users::Users;
use crate::policy::Outcome;
use crate::report::coverage::notes::Note;
use crate::report::input::request::Request;
use crate::util::enumeration;
use crate::util::values::parse_network;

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
}

/// Applies every filter but the users', whose names may appear only at the end of the log.
pub struct EventFilter<'a> {
    options: &'a FilterOptions,
    items: Vec<WantedItem>,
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
}

impl<'a> EventFilter<'a> {
    /// Logins would drown everything else, so they are listed only if a filter or `--rule` asks.
    pub fn new(options: &'a FilterOptions, is_logins_rule_named: bool) -> Self {
        let has_filter = options.is_about_items()
            || !options.callers.is_empty()
            || !options.clients.is_empty()
            || !options.outcomes.is_empty();
        Self {
            options,
            items: options.items.iter().map(|id| WantedItem::new(id)).collect(),
            lists_logins: has_filter || is_logins_rule_named,
        }
    }

    /// Returns the accesses in `request` that could become rows.
    pub fn accesses_in(&mut self, request: &Request, users: &mut Users) -> Vec<Access> {
        if (request.is_login() && !self.lists_logins) || !self.is_from_client(request) {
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
        accesses
    }

    fn is_from_client(&self, request: &Request) -> bool {
        let networks = &self.options.clients;
        if networks.is_empty() {
            return true;
        }
        let client = request.event.client.as_deref().unwrap_or_default();
        client.parse().is_ok_and(|address: IpAddr| {
            let address = address.to_canonical();
            networks.iter().any(|network| network.contains(&address))
        })
    }

    /// Returns what a search for items cannot show.
    pub fn notes(&self) -> Vec<Note> {
        let not_named = self.items.iter().filter(|item| !item.is_named);
        let mut notes = Vec::from_iter(not_named.map(|item| Note::ItemNotNamed(item.text.clone())));
        if !self.items.is_empty() {
            notes.push(Note::UnrecordedUses);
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

fn network(text: &str) -> Result<IpNet, &'static str> {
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
