//! The addresses from which each compromised account was used. The whole trace depends on the right
//! `--not-client`, and these show whether it is right.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::intruder::{Account, Breach};
use crate::report::answer::record::Record;
use crate::report::answer::users::User;
use crate::report::time::Tally;

/// One account's events from one address.
#[derive(Serialize)]
pub struct AddressUse {
    pub address: String,
    #[serde(flatten)]
    pub tally: Tally,
    /// Whether `--not-client` names the address.
    pub excluded: bool,
}

pub struct Addresses(HashMap<User, BTreeMap<String, AddressUse>>);

impl Addresses {
    pub fn new(accounts: &[Account]) -> Self {
        Self(HashMap::from_iter(
            accounts.iter().map(|it| (it.user, BTreeMap::new())),
        ))
    }

    /// Counts `record`, if one of the accounts has made it.
    pub fn add(&mut self, record: &Record, breach: &Breach) {
        if let Some(uses) = record.principal().and_then(|user| self.0.get_mut(&user))
            && let Some(address) = &record.client
        {
            let known = uses.entry(address.clone()).or_insert_with(|| AddressUse {
                address: address.clone(),
                tally: Tally::default(),
                excluded: breach.excludes(record),
            });
            known.tally.record(record.time());
        }
    }

    /// Returns the addresses of `user`, in the order of their first events.
    pub fn of(&self, user: User) -> Vec<&AddressUse> {
        let mut uses = Vec::from_iter(self.0.get(&user).into_iter().flat_map(BTreeMap::values));
        uses.sort_by_key(|it| it.tally.span.first);
        uses
    }
}
