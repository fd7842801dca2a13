//! A limit on the events that each user can cause in one interval.

use std::collections::HashMap;
use std::mem::take;
use std::time::{Duration, Instant};

/// The time after which every account starts again.
pub const INTERVAL: Duration = Duration::from_secs(10 * 60);
const EVENTS_PER_INTERVAL: u32 = 1000;
/// The limit on the table of users, which keeps it under 2 MB.
const MAX_USERS: usize = 10_000;

/// An account for each user, and one that all unidentified callers share. It reads no clock, and is
/// told the time.
pub struct Budget {
    interval_start: Instant,
    users: HashMap<UserId, Account>,
    shared: Account,
}

type UserId = Box<str>;

#[derive(Default)]
struct Account {
    spent: u32,
    suppressed: u64,
}

/// The result of charging one event.
#[derive(Debug, PartialEq)]
pub enum Charge {
    Accepted,
    /// The account has run out with this event. It is the shared one if `user` is `None`.
    FirstSuppressed {
        user: Option<UserId>,
    },
    Suppressed,
}

/// The number of events that one account could not pay for.
#[derive(Debug, PartialEq)]
pub struct Suppressed {
    pub user: Option<UserId>,
    pub count: u64,
}

impl Budget {
    /// Starts the first interval.
    pub fn new(now: Instant) -> Self {
        Self {
            interval_start: now,
            users: HashMap::new(),
            shared: Account::default(),
        }
    }

    /// Pays for one event, or counts it as suppressed.
    pub fn charge(&mut self, user: Option<&str>) -> Charge {
        let (user, account) = self.account(user);
        if account.spend() {
            return Charge::Accepted;
        }
        account.suppressed += 1;
        if account.suppressed > 1 {
            return Charge::Suppressed;
        }
        let user = user.map(Into::into);
        Charge::FirstSuppressed { user }
    }

    /// Pays for one event from the shared account, if it has room. A refusal is not counted.
    pub fn spend_shared(&mut self) -> bool {
        self.shared.spend()
    }

    /// Returns the time at which the current interval ends.
    pub fn interval_end(&self) -> Instant {
        self.interval_start + INTERVAL
    }

    /// Starts a new interval, and returns what was suppressed in the last one.
    pub fn renew(&mut self, now: Instant) -> Vec<Suppressed> {
        self.interval_start = now;
        let users = take(&mut self.users).into_iter();
        let accounts = users.map(|(user, account)| (Some(user), account));
        let mut suppressed = Vec::new();
        for (user, account) in accounts.chain([(None, take(&mut self.shared))]) {
            if account.suppressed > 0 {
                let count = account.suppressed;
                suppressed.push(Suppressed { user, count });
            }
        }
        suppressed
    }

    /// Returns the account that pays for `user`, and its holder. A user for whom the table has no
    /// room gets the shared account.
    fn account<'a>(&mut self, user: Option<&'a str>) -> (Option<&'a str>, &mut Account) {
        if let Some(user) = user
            && self.users.len() < MAX_USERS
            && !self.users.contains_key(user)
        {
            self.users.insert(user.into(), Account::default());
        }
        match user.and_then(|user| self.users.get_mut(user)) {
            Some(account) => (user, account),
            None => (None, &mut self.shared),
        }
    }
}

impl Account {
    fn spend(&mut self) -> bool {
        let has_room = self.spent < EVENTS_PER_INTERVAL;
        if has_room {
            self.spent += 1;
        }
        has_room
    }
}

#[cfg(test)]
mod tests;
