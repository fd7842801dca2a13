//! The `--caller` and `--owner` filters. They are applied after the whole log has been read, because
//! a user's name may appear only at its end.

use std::collections::{BTreeSet, HashMap};

use super::affected_users::{Access, Owner, Sender};
use super::filters::FilterOptions;
use super::tokens::WantedTokens;
use super::users::{FoundAs, User, UserMatch, Users};
use crate::report::coverage::gaps::{CoverageGap, Search};
use crate::report::coverage::notes::Note;
use crate::report::input::request::NotNamed;

/// Both filters, resolved to the users of a log, and what is known about the rows they selected.
pub struct Selection<'a> {
    callers: Vec<WantedUser<'a>>,
    owners: Vec<WantedUser<'a>>,
    tokens: WantedTokens,
    /// The users in the selected rows.
    pub users: BTreeSet<User>,
    has_rows: bool,
    not_named: NotNamed,
    has_omitted_unknown_caller: bool,
}

/// One value of either filter.
struct WantedUser<'a> {
    text: &'a str,
    found: UserMatch,
    search: Search,
    has_omitted_unnamed: bool,
}

/// Whether a user passes a filter, ordered from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    Yes,
    /// The filter is a name, and this user's name is not known.
    NameUnknown,
    /// The event does not say who made the request.
    CallerUnknown,
    No,
}

impl<'a> Selection<'a> {
    /// Finds the users that `options` name. `searches` says for which of them Keystone was asked.
    pub fn new(
        options: &'a FilterOptions,
        tokens: WantedTokens,
        users: &mut Users,
        searches: &HashMap<&str, Search>,
    ) -> Self {
        let mut find = |text: &'a String| WantedUser {
            text,
            found: users.find(text),
            search: searches.get(&**text).copied().unwrap_or(Search::NotAsked),
            has_omitted_unnamed: false,
        };
        Self {
            callers: options.callers.iter().map(&mut find).collect(),
            owners: options.owners.iter().map(&mut find).collect(),
            tokens,
            users: BTreeSet::new(),
            has_rows: false,
            not_named: NotNamed::default(),
            has_omitted_unknown_caller: false,
        }
    }

    /// Returns the rows for the accesses of one event.
    pub fn select_each(&mut self, accesses: Vec<Access>, users: &Users) -> Vec<Access> {
        let rows = accesses
            .into_iter()
            .flat_map(|access| self.select(access, users));
        rows.collect()
    }

    /// Returns the rows for one access, and remembers any that was omitted for lack of information.
    pub fn select(&mut self, access: Access, users: &Users) -> Vec<Access> {
        if access
            .token
            .is_some_and(|token| !self.tokens.contains(token))
        {
            return Vec::new();
        }
        let mut rows = match &access.owner {
            Owner::AnyoneExcept(excepted) => {
                let wanted = self.owners.iter().flat_map(|owner| &owner.found.users);
                let affected = BTreeSet::from_iter(wanted.filter(|user| !excepted.contains(user)));
                let row = |&user| access.with_owner(Owner::User(user));
                affected.into_iter().map(row).collect()
            }
            Owner::User(_) | Owner::Unnamed | Owner::Nobody => vec![access],
        };
        rows.retain(|row| self.accepts(row, users));
        for row in &rows {
            self.has_rows = true;
            self.users.extend(row.users());
            self.not_named.raise_to(row.not_named);
        }
        rows
    }

    fn accepts(&mut self, row: &Access, users: &Users) -> bool {
        let by_caller = if row.caller.is_some() || self.callers.is_empty() {
            test(&self.callers, &[row.caller, row.actor], users)
        } else {
            match row.sender {
                Sender::AnyUser => Match::CallerUnknown,
                Sender::Owner => {
                    test(&self.callers, &[row.owner.user()], users).max(Match::CallerUnknown)
                }
                Sender::NoUser => Match::No,
            }
        };
        let by_owner = test(&self.owners, &[row.owner.user()], users);
        if by_caller == Match::No || by_owner == Match::No {
            return false;
        }
        self.has_omitted_unknown_caller |= by_caller == Match::CallerUnknown;
        for (filter, result) in [(&mut self.callers, by_caller), (&mut self.owners, by_owner)] {
            for wanted in filter.iter_mut().filter(|wanted| wanted.is_in_doubt()) {
                wanted.has_omitted_unnamed |= result == Match::NameUnknown;
            }
        }
        by_caller == Match::Yes && by_owner == Match::Yes
    }

    /// Returns the ways in which the filters may have omitted a row. It fails if a filter names
    /// nobody and there are no rows, because that is probably a typing error.
    pub fn gaps(&self, users: &Users) -> Result<Vec<CoverageGap>, String> {
        let mut gaps = Vec::new();
        for wanted in self.callers.iter().chain(&self.owners) {
            if wanted.found.found_as == FoundAs::Neither {
                let gap = CoverageGap::UserNotFound {
                    text: wanted.text.to_owned(),
                    search: wanted.search,
                };
                if !self.has_rows {
                    return Err(gap.to_string());
                }
                gaps.push(gap);
            }
            if wanted.has_omitted_unnamed {
                let ids = wanted.found.users.iter().map(|&user| users.id(user).into());
                gaps.push(CoverageGap::UnnamedUsersOmitted {
                    name: wanted.text.to_owned(),
                    ids: ids.collect(),
                    search: wanted.search,
                });
            }
        }
        if self.has_omitted_unknown_caller {
            gaps.push(CoverageGap::UnknownCallersOmitted);
        }
        Ok(gaps)
    }

    /// Returns a note if a selected list held more than its event names.
    pub fn note(&self) -> Option<Note> {
        let NotNamed { users, items } = self.not_named;
        (!self.not_named.is_zero()).then_some(Note::ListsCut { users, items })
    }
}

/// Returns the best match of any of the `candidates` with any value of `filter`.
fn test(filter: &[WantedUser], candidates: &[Option<User>], users: &Users) -> Match {
    if filter.is_empty() {
        return Match::Yes;
    }
    let mut best = Match::No;
    for wanted in filter {
        for &user in candidates.iter().flatten() {
            if wanted.found.users.contains(&user) {
                return Match::Yes;
            }
            if wanted.is_in_doubt() && users.is_unnamed(user) {
                best = Match::NameUnknown;
            }
        }
    }
    best
}

impl WantedUser<'_> {
    /// Returns whether this is a name that only the log has resolved.
    fn is_in_doubt(&self) -> bool {
        self.found.found_as == FoundAs::Name && self.search != Search::Done
    }
}
