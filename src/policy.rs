//! Matches a request to a rule, and decides. Pure: plain data and functions of it.

mod decision;
mod rules;
mod settings;

use std::collections::BTreeMap;

use serde_json::value::RawValue;

pub use decision::{Decision, Grant};
pub use rules::{Owners, Rule};
pub use settings::{Mode, Policy};

use crate::caller::Identity;
use crate::refusal::Refusal;
use crate::request::path::Path;
use crate::request::target::Target;
use rules::{Facts, RULES, Route};

/// A request that a rule guards.
pub struct Guarded {
    pub rule: &'static Rule,
    pub mode: Mode,
    pub resource: Result<Resource, Refusal>,
}

/// What a guarded request asks for.
#[derive(Clone)]
pub struct Resource {
    pub route: &'static Route,
    pub target: Target,
}

impl Policy {
    /// Finds the rule for a request, among those that are on.
    pub fn guard(&self, method: &str, target: &[u8]) -> Option<Guarded> {
        let path = Path::of(target);
        let rules = RULES.each_ref().map(|rule| {
            let mode = (rule.settings)(self).mode;
            (mode != Mode::Off && path.contains(rule.mark)).then_some((rule, mode))
        });
        let rules = || rules.into_iter().flatten();
        let routes = |rule: &'static Rule| {
            let takes = |known: &&str| known.eq_ignore_ascii_case(method);
            (rule.routes.iter()).filter(move |route| route.methods.iter().any(takes))
        };
        rules().next()?;

        let is_ambiguous = path.is_ambiguous();
        for (rule, mode) in rules().filter(|_| !is_ambiguous) {
            if let Some(route) = routes(rule).find(|route| path.is(route.path)) {
                let target = Target::new(&path, rule.filters);
                let resource = Ok(Resource { route, target });
                return Some(Guarded {
                    rule,
                    mode,
                    resource,
                });
            }
        }
        // It may be any of these rules' to a server, so the strictest has it.
        let could_be =
            |rule| is_ambiguous || routes(rule).any(|route| path.could_become(route.path));
        let candidates = rules().filter(|&(rule, _)| could_be(rule));
        let (rule, mode) = candidates.rev().max_by_key(|&(_, mode)| mode)?;
        let resource = Err(Refusal::AmbiguousTarget);
        Some(Guarded {
            rule,
            mode,
            resource,
        })
    }

    /// `owners` are those that the route names.
    pub fn decide(
        &self,
        rule: &Rule,
        resource: &Resource,
        caller: &Identity,
        owners: &[String],
    ) -> Result<Grant, Refusal> {
        if let Some(exemption) = (rule.settings)(self).exemption(caller) {
            return Ok(Grant::Exempt(exemption));
        }
        (resource.route.decide)(&Facts {
            policy: self,
            rule,
            caller,
            target: &resource.target,
            owners,
        })
    }
}

impl Rule {
    /// The owners of the item in Keystone's reply, unless any cannot be read.
    pub fn owners_in(&self, reply: &[u8]) -> Option<Vec<String>> {
        type Object<'a> = BTreeMap<String, &'a RawValue>;
        let (key, fields) = self.item;
        let item: Object = serde_json::from_slice(reply).ok()?;
        let item: Object = serde_json::from_str(item.get(key)?.get()).ok()?;
        let owner = |field: &&str| serde_json::from_str::<String>(item.get(*field)?.get()).ok();
        (fields
            .iter()
            .map(|field| owner(field).filter(|id| !id.is_empty())))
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
