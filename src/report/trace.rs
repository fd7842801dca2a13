//! `report trace`, which follows an intruder from one account to the next.
//!
//! [`trace`] is a pure function of the events. A wrong "disable" or "delete" does more harm than a
//! lead that a person has to read, so whatever the log does not prove becomes a lead.

mod accounts;
pub mod command;
mod event;
mod holdings;
mod leads;
mod output;
mod sort;
mod undo;

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;

use ipnet::IpNet;
use jiff::Timestamp;

use super::answer::filters::is_in;
use super::answer::users::{User, Users};
use accounts::{Account, Compromised};
use event::Event;
use holdings::Holdings;
use leads::{Lead, Leads};
use undo::Step;

/// What the operator knows about the breach.
struct Breach {
    accounts: Vec<User>,
    since: Timestamp,
    /// The addresses that the intruder does not use.
    not_clients: Vec<IpNet>,
}

/// The result of following an intruder.
struct Trace {
    accounts: Vec<Account>,
    /// For each event, whether it is the intruder's.
    is_intruders: Vec<bool>,
    /// The users whom the intruder's events name.
    users: BTreeSet<User>,
    undo: Vec<Step>,
    leads: Vec<Lead>,
}

/// Follows the intruder. Each call of `events` must give the same events, in time order.
fn trace<Error, Events: Iterator<Item = Result<Event, Error>>>(
    events: impl Fn() -> Events,
    breach: &Breach,
    users: &Users,
) -> Result<Trace, Error> {
    let mut compromised = Compromised::new(breach);
    let mut holdings = Holdings::new(users);
    let mut leads = Leads::default();
    let mut is_intruders = Vec::new();
    let mut named_users = BTreeSet::from_iter(breach.accounts.iter().copied());
    let mut addresses = HashSet::new();

    for event in events() {
        let event = Rc::new(event?);
        compromised.follow_login(&event, &holdings);
        let is_excluded = is_in(event.client(), &breach.not_clients);
        let is_intruder = !is_excluded && compromised.was_used_for(&event);
        is_intruders.push(is_intruder);
        if is_intruder {
            named_users.extend(event.accesses.iter().flat_map(|access| access.users()));
            addresses.extend(event.details.client.clone());
            compromised.follow_write(&event, users);
            let is_followed = holdings.add(&event);
            leads.add_intruders_event(&event, is_followed, users);
        } else if !is_excluded {
            leads.add_if_anonymous(&event);
        }
        holdings.remove_deleted(&event);
    }

    // An address counts for the whole period, so this needs a second pass.
    for (event, &is_intruder) in events().zip(&is_intruders) {
        let event = event?;
        if !is_intruder && event.client().is_some_and(|it| addresses.contains(it)) {
            leads.add_shared_address(&Rc::new(event));
        }
    }

    let accounts = compromised.into_accounts();
    Ok(Trace {
        undo: undo::steps(&accounts, holdings, users),
        leads: leads.without(&accounts),
        accounts,
        is_intruders,
        users: named_users,
    })
}
