//! The steps that `access` and `events` share, from reading the log to their verdict.

use std::collections::HashMap;
use std::path::Path;

use super::affected_users::Access;
use super::filters::{EventFilter, FilterOptions};
use super::names::Directory;
use super::selection::Selection;
use crate::policy::{Outcome, RuleName};
use crate::report::coverage::cascades::Cascades;
use crate::report::coverage::verdict::Verdict;
use crate::report::coverage::{Topic, check_omission};
use crate::report::input::legacy::Omission;
use crate::report::input::log::Log;
use crate::report::input::request::Request;
use crate::report::options::Options;

/// A search whose log has been read.
pub struct Query<'a> {
    pub log: Log,
    pub directory: Directory,
    pub selection: Selection<'a>,
    pub verdict: Verdict,
}

impl<'a> Query<'a> {
    /// Reads the log, and calls `collect` with the accesses of each event that could have rows.
    pub fn run(
        options: &Options,
        config: Option<&Path>,
        filters: &'a FilterOptions,
        mut collect: impl FnMut(&Request, Vec<Access>),
    ) -> Result<Self, String> {
        let mut rules = options.rules();
        let mut filter = EventFilter::new(filters, rules.contains(&RuleName::Logins));
        let mut cascades = Cascades::default();
        let (mut log, mut directory) = options.read_log(config, |request, users| {
            filter.tokens.follow(request);
            if !request.is_in_period {
                return;
            }
            cascades.add(request);
            if request.is_guarded_by_any(&rules) {
                collect(request, filter.accesses_in(request, users));
            }
        })?;

        let notes = filter.notes(&rules);
        if rules.is_empty() && filters.outcomes == [Outcome::Login] {
            rules.insert(RuleName::Logins);
        }
        let needs = filters.needed_rules();
        let mut verdict = options.verdict(&log, Topic::Events { rules, needs });
        if filters.sensitive {
            check_omission(Omission::Actions, &log.history, log.period, &mut verdict);
        }
        if filters.is_about_items() {
            verdict.notes.extend(cascades.note());
        }
        verdict.notes.extend(notes);

        let search = |text| (text, directory.search(text, &mut log.users));
        let searches: HashMap<_, _> = filters.users().map(search).collect();
        Ok(Self {
            selection: Selection::new(filters, filter.tokens, &mut log.users, &searches),
            log,
            directory,
            verdict,
        })
    }

    /// Completes the verdict and the names, once the rows have been selected.
    pub fn finish(&mut self) -> Result<(), String> {
        let users = &mut self.log.users;
        self.verdict.gaps.extend(self.selection.gaps(users)?);
        self.verdict.notes.extend(self.selection.note());
        let printed = self.selection.users.iter().copied();
        self.directory.add_names(printed, users);
        Ok(())
    }
}
