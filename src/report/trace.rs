//! `report trace`, which follows an intruder from one account to the next.
//!
//! A trace has no model of Keystone, because a wrong one would fail silently. It takes no write for
//! harmless, and takes nothing for gone unless the log shows the deletion of that very item.
//!
//! Each of these files uses only the ones before it: `item.rs`, `intruder.rs`, `addresses.rs`,
//! `commands.rs`, `undo.rs`, `leads.rs`, `wording.rs`, `output.rs` and `command.rs`.

mod addresses;
pub mod command;
mod commands;
mod intruder;
mod item;
mod leads;
mod output;
mod undo;
mod wording;

use std::collections::{BTreeSet, HashSet};
use std::convert::identity;
use std::io;
use std::rc::Rc;

use super::answer::sort::Sorted;
use super::answer::users::{User, Users};
use addresses::Addresses;
use intruder::{Account, Breach, Intruder};
use leads::{Lead, Leads};
use undo::{Step, Steps};

/// The result of following an intruder.
struct Trace {
    accounts: Vec<Account>,
    addresses: Addresses,
    /// For each record, whether it is the intruder's.
    is_intruders: Vec<bool>,
    /// The users whom the intruder's events name.
    users: BTreeSet<User>,
    undo: Vec<Step>,
    leads: Vec<Lead>,
}

/// Follows the intruder through the records.
fn trace(sorted: &Sorted, breach: &Breach, users: &Users) -> io::Result<Trace> {
    let mut intruder = Intruder::new(breach, users);
    let mut steps = Steps::new(users);
    let mut leads = Leads::default();
    let mut is_intruders = Vec::new();
    let mut named_users = BTreeSet::from_iter(breach.accounts.iter().copied());
    let mut intruders_addresses = HashSet::new();

    for record in sorted.records(identity) {
        let record = Rc::new(record?);
        let is_excluded = breach.excludes(&record);
        let is_intruder = intruder.follow(&record);
        is_intruders.push(is_intruder);
        for gone in steps.remove_deleted(&record) {
            leads.add_if_assignment(&gone);
        }
        if is_intruder {
            named_users.extend(record.accesses.iter().flat_map(|access| access.users()));
            if !is_excluded {
                intruders_addresses.extend(record.client.clone());
            }
            let is_exact = steps.add(&record);
            leads.add_intruders_event(&record, is_exact, is_excluded, users);
        } else if !is_excluded {
            leads.add_if_anonymous(&record);
        }
    }

    // An account's addresses and the intruder's count for the whole period, which needs a second pass.
    let accounts = intruder.into_accounts();
    let mut addresses = Addresses::new(&accounts);
    for (record, &is_intruder) in sorted.records(identity).zip(&is_intruders) {
        let record = record?;
        addresses.add(&record, breach);
        let is_shared = record
            .client
            .as_ref()
            .is_some_and(|it| intruders_addresses.contains(it));
        if is_shared && !is_intruder {
            leads.add_shared_address(&Rc::new(record));
        }
    }

    Ok(Trace {
        undo: steps.finish(&accounts),
        leads: leads.without(&accounts),
        accounts,
        addresses,
        is_intruders,
        users: named_users,
    })
}
