//! Matches a request to a rule, and decides. Pure: plain data and functions of it.

pub mod body;
mod decision;
mod items;
mod rules;
mod settings;

use std::collections::BTreeMap;

use http::Method;

pub use body::Write;
pub use decision::{Decision, Grant};
pub use items::{Item, others, shown_in};
pub use rules::{Change, Facts, Owners, Route, Rule, TRUST};
pub use settings::{Mode, Policy, RuleSettings, Unfiltered, looks_like_id};

use crate::refusal::Refusal;
use crate::request::path::Path;
use crate::request::target::Target;
use rules::RULES;

/// A request that a rule guards.
pub struct Guarded {
    pub rule: &'static Rule,
    pub mode: Mode,
    pub resource: Result<Resource, Refusal>,
}

/// What a guarded request asks for.
pub struct Resource {
    pub route: &'static Route,
    /// In its usual letter case.
    pub method: &'static Method,
    pub target: Target,
}

impl Policy {
    /// Finds the rule for a request, among those that are on.
    pub fn guard(&self, method: &str, target: &[u8]) -> Option<Guarded> {
        let path = Path::of(target);
        let is_sent = |known: &&Method| known.as_str().eq_ignore_ascii_case(method);
        let routes = |rule: &'static Rule| {
            let routes = rule.routes.iter();
            routes.filter_map(move |route| Some((route, route.methods.iter().find(is_sent)?)))
        };
        let rules = RULES.each_ref().map(|rule| {
            let mode = (rule.settings)(self).mode;
            // A rule for writes has marks as common as `users`, and leaves other methods alone.
            let may_apply = mode != Mode::Off
                && (rule.shows_items || routes(rule).next().is_some())
                && rule.marks.iter().any(|mark| path.contains(mark));
            may_apply.then_some((rule, mode))
        });
        let rules = || rules.into_iter().flatten();
        rules().next()?;

        let is_ambiguous = path.is_ambiguous();
        for (rule, mode) in rules().filter(|_| !is_ambiguous) {
            if let Some((route, method)) = routes(rule).find(|(route, _)| path.is(route.path)) {
                let target = Target::new(&path, rule.filters);
                let resource = Ok(Resource {
                    route,
                    method,
                    target,
                });
                return Some(Guarded {
                    rule,
                    mode,
                    resource,
                });
            }
        }
        // It may be any of these rules' to a server, so the strictest has it.
        let could_be =
            |rule| is_ambiguous || routes(rule).any(|(route, _)| path.could_become(route.path));
        let candidates = rules().filter(|&(rule, _)| could_be(rule));
        let (rule, mode) = candidates.rev().max_by_key(|&(_, mode)| mode)?;
        let resource = Err(Refusal::AmbiguousTarget);
        Some(Guarded {
            rule,
            mode,
            resource,
        })
    }

    /// Each rule's settings, by its name.
    pub fn in_force(&self) -> BTreeMap<&'static str, RuleSettings<'_>> {
        let rules = RULES.iter();
        rules
            .map(|rule| (rule.name, (rule.settings)(self)))
            .collect()
    }
}

impl Resource {
    /// What comes before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &str {
        self.target.path_up(self.route.path.split('/').count() + 1)
    }
}

#[cfg(test)]
mod tests;
