//! The accounts and the tokens that are compromised.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use jiff::Timestamp;

use super::Breach;
use super::event::{Certainty, Event};
use super::holdings::Holdings;
use crate::report::answer::tokens::TokenId;
use crate::report::answer::users::{User, Users};

/// A compromised account.
pub struct Account {
    pub user: User,
    pub since: Timestamp,
    /// The event that compromised it. An account of `--caller` has none.
    pub through: Option<Rc<Event>>,
    pub is_created_by_intruder: bool,
}

/// What is compromised at one point in time.
pub struct Compromised {
    accounts: HashMap<User, Account>,
    tokens: HashSet<TokenId>,
}

impl Compromised {
    pub fn new(breach: &Breach) -> Self {
        let account = |user| Account {
            user,
            since: breach.since,
            through: None,
            is_created_by_intruder: false,
        };
        Self {
            accounts: HashMap::from_iter(breach.accounts.iter().map(|&it| (it, account(it)))),
            tokens: HashSet::new(),
        }
    }

    /// Returns whether the request was made with a compromised account or token.
    pub fn was_used_for(&self, event: &Event) -> bool {
        let principal = event.principal();
        principal.is_some_and(|user| self.accounts.contains_key(&user))
            || self.has_token(event.details.columns.audit_id.as_deref())
    }

    /// Adds the token of a login that the intruder could have made.
    ///
    /// The account stays as it is. Otherwise one list of all keys would compromise the whole cloud.
    pub fn follow_login(&mut self, event: &Event, holdings: &Holdings) {
        if event.is_login()
            && let Some(id) = &event.details.columns.audit_id
            && (holdings.suffice_for(event) || self.has_token(event.audit_chain_id.as_deref()))
        {
            self.tokens.insert(TokenId::of(id));
        }
    }

    /// Adds the account that one of the intruder's writes has created or taken over.
    pub fn follow_write(&mut self, event: &Rc<Event>, users: &Users) {
        let is_creation = event.action() == "create_user";
        if event.effect == Certainty::None || !(is_creation || event.takes_over()) {
            return;
        }
        let Some(user) = event.account(users) else {
            return;
        };
        let account = self.accounts.entry(user).or_insert_with(|| Account {
            user,
            since: event.time(),
            through: Some(event.clone()),
            is_created_by_intruder: false,
        });
        account.is_created_by_intruder |= is_creation;
    }

    /// Returns the accounts in the order in which they were compromised.
    pub fn into_accounts(self) -> Vec<Account> {
        let mut accounts = Vec::from_iter(self.accounts.into_values());
        accounts.sort_by_key(|account| (account.since, account.user));
        accounts
    }

    fn has_token(&self, audit_id: Option<&str>) -> bool {
        audit_id.is_some_and(|id| self.tokens.contains(&TokenId::of(id)))
    }
}
