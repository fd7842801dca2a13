//! What the intruder has, and so which events are his. He loses nothing that he has had, because a
//! key can be made again, and the log may not show every way in which something came back.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use ipnet::IpNet;
use jiff::Timestamp;

use super::item::{Item, account_in};
use crate::audit::{ActionKind, Entity};
use crate::policy::Outcome;
use crate::report::answer::filters::is_in;
use crate::report::answer::record::{Certainty, Record};
use crate::report::answer::tokens::TokenId;
use crate::report::answer::users::{User, Users};

const TOTP: &str = "totp";

/// What the operator knows about the breach.
pub struct Breach {
    pub accounts: Vec<User>,
    pub since: Timestamp,
    /// The addresses that the intruder does not use himself.
    pub not_clients: Vec<IpNet>,
}

/// A compromised account.
pub struct Account {
    pub user: User,
    pub since: Timestamp,
    /// The event that compromised it. An account of `--caller` has none.
    pub through: Option<Rc<Record>>,
    pub is_created_by_intruder: bool,
}

/// What the intruder has at one point in time.
pub struct Intruder<'a> {
    breach: &'a Breach,
    users: &'a Users,
    accounts: HashMap<User, Account>,
    /// The tokens of his logins.
    tokens: HashSet<TokenId>,
    /// The keys, trusts and application credentials that nobody but he has.
    made: HashSet<Item>,
    /// The keys that their owners have too.
    seen: HashSet<Item>,
    /// The users of whom he has made or seen a TOTP seed.
    seeds: HashSet<User>,
}

impl Breach {
    /// Returns whether `record` comes from a `--not-client` address.
    pub fn excludes(&self, record: &Record) -> bool {
        is_in(record.client.as_deref(), &self.not_clients)
    }
}

impl<'a> Intruder<'a> {
    pub fn new(breach: &'a Breach, users: &'a Users) -> Self {
        let account = |user| Account {
            user,
            since: breach.since,
            through: None,
            is_created_by_intruder: false,
        };
        Self {
            breach,
            users,
            accounts: HashMap::from_iter(breach.accounts.iter().map(|&it| (it, account(it)))),
            tokens: HashSet::new(),
            made: HashSet::new(),
            seen: HashSet::new(),
            seeds: HashSet::new(),
        }
    }

    /// Returns whether the next event is his. If it is, he has from now on what it gives him.
    pub fn follow(&mut self, record: &Rc<Record>) -> bool {
        let is_his = self.uses_his_own(record)
            || (!self.breach.excludes(record) && self.uses_what_he_shares(record));
        if !is_his || record.extras.effect == Certainty::None {
            return is_his;
        }
        if record.is_login() {
            let audit_id = record.columns.audit_id.as_deref();
            self.tokens.extend(audit_id.map(TokenId::of));
        } else if record.is_write() {
            self.follow_write(record);
        } else {
            self.follow_read(record);
        }
        true
    }

    /// Returns the accounts in the order in which they were compromised.
    pub fn into_accounts(self) -> Vec<Account> {
        let mut accounts = Vec::from_iter(self.accounts.into_values());
        accounts.sort_by_key(|account| (account.since, account.user));
        accounts
    }

    /// Returns whether `record` uses something that nobody else has. Its address then does not
    /// matter, because a service such as Heat can act for him.
    fn uses_his_own(&self, record: &Record) -> bool {
        let is_his_token = |audit_id: &Option<String>| {
            audit_id
                .as_deref()
                .is_some_and(|id| self.tokens.contains(&TokenId::of(id)))
        };
        self.account_of(record)
            .is_some_and(|it| it.is_created_by_intruder)
            || is_his_token(&record.columns.audit_id)
            || is_his_token(&record.extras.audit_chain_id)
            || logs_in_with_any(record, &self.made)
    }

    /// Returns whether `record` uses something that its real owner has too.
    fn uses_what_he_shares(&self, record: &Record) -> bool {
        // A login that has also needed a password is not explained by a seed.
        let has_only_totp = record
            .columns
            .methods
            .as_ref()
            .is_some_and(|it| it == &[TOTP]);
        let has_seed = record
            .principal()
            .is_some_and(|it| self.seeds.contains(&it));
        self.account_of(record).is_some()
            || logs_in_with_any(record, &self.seen)
            || (has_only_totp && has_seed)
    }

    fn account_of(&self, record: &Record) -> Option<&Account> {
        self.accounts.get(&record.principal()?)
    }

    fn follow_write(&mut self, record: &Rc<Record>) {
        match record.action_kind() {
            Some(ActionKind::Create(Entity::User)) => self.add_account(record, true),
            Some(ActionKind::Update(Entity::User)) if takes_over(record) => {
                self.add_account(record, false);
            }
            Some(ActionKind::Create(Entity::ApplicationCredential | Entity::Trust)) => {
                self.made.extend(Item::of_write(record));
            }
            Some(ActionKind::Create(Entity::Credential)) => {
                self.made.extend(Item::of_write(record));
                self.add_if_seed(record);
            }
            // He has chosen its secret, or has seen it in the reply.
            Some(ActionKind::Update(Entity::Credential)) => {
                self.seen.extend(Item::of_write(record));
                self.add_if_seed(record);
            }
            _ => {}
        }
    }

    /// The owners' accounts stay as they are. Otherwise one list of all keys would compromise the
    /// whole cloud.
    fn follow_read(&mut self, record: &Record) {
        let Some(secrets) = &record.extras.secrets else {
            return;
        };
        let item = |id: &String| Item::named(Entity::Credential, id, record);
        self.seen.extend(secrets.ids.iter().filter_map(item));
        if secrets.types.iter().any(|it| it.eq_ignore_ascii_case(TOTP)) {
            let shown = record
                .accesses
                .iter()
                .filter(|it| it.outcome == Outcome::Shown);
            self.seeds
                .extend(shown.filter_map(|access| access.owner.user()));
        }
    }

    fn add_if_seed(&mut self, record: &Record) {
        let item_type = record.columns.item_type.as_deref();
        if item_type.is_some_and(|it| it.eq_ignore_ascii_case(TOTP)) {
            self.seeds.extend(record.owners());
        }
    }

    fn add_account(&mut self, record: &Rc<Record>, is_created_by_intruder: bool) {
        if let Some(user) = account_in(record, self.users) {
            let account = self.accounts.entry(user).or_insert_with(|| Account {
                user,
                since: record.time(),
                through: Some(record.clone()),
                is_created_by_intruder,
            });
            account.is_created_by_intruder |= is_created_by_intruder;
        }
    }
}

fn logs_in_with_any(record: &Record, items: &HashSet<Item>) -> bool {
    record.is_login()
        && !items.is_empty()
        && Item::of_login(record).iter().any(|it| items.contains(it))
}

/// Returns whether a change to a user sets something with which its sender can log in as that user.
fn takes_over(record: &Record) -> bool {
    let change = record.columns.change.as_deref();
    matches!(change, Some("password" | "options" | "name" | "federated"))
}
