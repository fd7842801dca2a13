//! The `--caller` and `--owner` filters. They are applied after the whole log has been read, because
//! a user's name may appear only at its end.

use super::affected_users::{Access, Owner, accesses_in};
use super::users::{FoundAs, User, UserMatch, Users};
use crate::report::coverage::verdict::CoverageGap;
use crate::report::input::request::Request;

/// The options that select events by user.
#[derive(clap::Args)]
pub struct UserOptions {
    /// Only requests by this user, given as an id or a name, including those made with a trust
    #[arg(long, value_name = "USER")]
    caller: Option<String>,
    /// Only events that may affect this user, given as an id or a name
    #[arg(long, value_name = "USER")]
    owner: Option<String>,
}

/// An access that is printed. Its owner is `None` if the event does not name one.
pub type Selected = Access<Option<User>>;

/// Both filters, resolved to the users of a log.
pub struct Selection<'a> {
    caller: Option<UserFilter<'a>>,
    owner: Option<UserFilter<'a>>,
    has_rows: bool,
    has_omitted_unknown_caller: bool,
}

struct UserFilter<'a> {
    text: &'a str,
    found: UserMatch,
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

impl UserOptions {
    /// Returns the users that the options name.
    pub fn given(&self) -> Vec<&str> {
        let given = [&self.caller, &self.owner].into_iter().flatten();
        given.map(String::as_str).collect()
    }

    /// Returns the accesses in `request` that could become rows.
    pub fn accesses_in(&self, request: &Request, users: &mut Users) -> Vec<Access> {
        let mut accesses = accesses_in(request, users);
        if self.owner.is_none() {
            accesses.retain(|access| !matches!(access.owner, Owner::AnyoneExcept(_)));
        }
        accesses
    }
}

impl<'a> Selection<'a> {
    /// Finds the users that `options` name.
    pub fn new(options: &'a UserOptions, users: &mut Users) -> Self {
        let mut filter = |text: &'a String| UserFilter {
            text,
            found: users.find(text),
            has_omitted_unnamed: false,
        };
        Self {
            caller: options.caller.as_ref().map(&mut filter),
            owner: options.owner.as_ref().map(&mut filter),
            has_rows: false,
            has_omitted_unknown_caller: false,
        }
    }

    /// Returns the rows for one access, and remembers any that was omitted for lack of information.
    pub fn select(&mut self, access: &Access, users: &Users) -> Vec<Selected> {
        let owners = match &access.owner {
            Owner::User(user) => vec![Some(*user)],
            Owner::Unnamed => vec![None],
            Owner::AnyoneExcept(excepted) => {
                let wanted = self.owner.iter().flat_map(|filter| &filter.found.users);
                let affected = wanted.filter(|user| !excepted.contains(user));
                affected.copied().map(Some).collect()
            }
        };
        let rows = owners.into_iter().map(|owner| access.with_owner(owner));
        rows.filter(|row| self.accepts(row, users)).collect()
    }

    fn accepts(&mut self, row: &Selected, users: &Users) -> bool {
        let by_caller = match &self.caller {
            None => Match::Yes,
            Some(_) if row.caller.is_none() => Match::CallerUnknown,
            Some(filter) => filter
                .test(row.caller, users)
                .min(filter.test(row.actor, users)),
        };
        let by_owner = match &self.owner {
            None => Match::Yes,
            Some(filter) => filter.test(row.owner, users),
        };
        if by_caller == Match::No || by_owner == Match::No {
            return false;
        }
        self.has_omitted_unknown_caller |= by_caller == Match::CallerUnknown;
        for (filter, result) in [(&mut self.caller, by_caller), (&mut self.owner, by_owner)] {
            if let Some(filter) = filter {
                filter.has_omitted_unnamed |= result == Match::NameUnknown;
            }
        }
        let is_accepted = by_caller == Match::Yes && by_owner == Match::Yes;
        self.has_rows |= is_accepted;
        is_accepted
    }

    /// Returns the ways in which the filters may have omitted a row. It fails if a filter names
    /// nobody and there are no rows, because that is probably a typing error.
    pub fn gaps(&self, users: &Users) -> Result<Vec<CoverageGap>, String> {
        let mut gaps = Vec::new();
        for filter in [&self.caller, &self.owner].into_iter().flatten() {
            if filter.found.found_as == FoundAs::Neither {
                let gap = CoverageGap::UserNotFound {
                    text: filter.text.to_owned(),
                    was_keystone_asked: users.was_keystone_asked,
                };
                if !self.has_rows {
                    return Err(gap.to_string());
                }
                gaps.push(gap);
            }
            if filter.has_omitted_unnamed {
                let ids = filter
                    .found
                    .users
                    .iter()
                    .map(|&user| users.id(user).to_owned());
                gaps.push(CoverageGap::UnnamedUsersOmitted {
                    name: filter.text.to_owned(),
                    ids: ids.collect(),
                    was_keystone_asked: users.was_keystone_asked,
                });
            }
        }
        if self.has_omitted_unknown_caller {
            gaps.push(CoverageGap::UnknownCallersOmitted);
        }
        Ok(gaps)
    }
}

impl UserFilter<'_> {
    fn test(&self, user: Option<User>, users: &Users) -> Match {
        match user {
            Some(user) if self.found.users.contains(&user) => Match::Yes,
            Some(user) if self.found.found_as == FoundAs::Name && users.is_unnamed(user) => {
                Match::NameUnknown
            }
            _ => Match::No,
        }
    }
}
