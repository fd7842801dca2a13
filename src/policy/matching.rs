//! Finds the rule and the route that a request falls under.

use http::Method;

use super::rules::{RULES, Route, Rule};
use super::{Mode, Policy};
use crate::request::Rejection;
use crate::request::path::Path;
use crate::request::target::Target;

/// A request that a rule guards.
pub struct Guarded {
    pub rule: &'static Rule,
    pub mode: Mode,
    /// It is an error if servers read the target in different ways.
    pub resource: Result<Resource, Rejection>,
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
        let is_candidate =
            |rule: &&Rule| self.mode(rule.name) != Mode::Off && rule.may_concern(method, &path);

        let mut strictest: Option<Guarded> = None;
        for rule in RULES.iter().filter(is_candidate) {
            let mode = self.mode(rule.name);
            let is_ambiguous = path.is_ambiguous();
            if !is_ambiguous && let Some(resource) = rule.resource(method, &path) {
                let resource = Ok(resource);
                return Some(Guarded {
                    rule,
                    mode,
                    resource,
                });
            }
            // A server might take the target for any such rule's, so the strictest one gets it.
            let is_stricter = strictest.as_ref().is_none_or(|other| mode > other.mode);
            if is_stricter && (is_ambiguous || rule.could_be_reached_by(method, &path)) {
                let resource = Err(Rejection::AmbiguousTarget);
                strictest = Some(Guarded {
                    rule,
                    mode,
                    resource,
                });
            }
        }
        strictest
    }
}

impl Rule {
    fn may_concern(&self, method: &str, path: &Path) -> bool {
        // A rule for writes has marks as common as `users`, so it leaves other methods alone.
        let takes_method = self.shows_items
            || self
                .routes
                .iter()
                .any(|route| route.method(method).is_some());
        takes_method && self.marks.iter().any(|mark| path.contains(mark))
    }

    fn resource(&'static self, sent_method: &str, path: &Path) -> Option<Resource> {
        for route in self.routes {
            if let Some(method) = route.method(sent_method)
                && path.matches(route.path)
            {
                let target = Target::new(path, self.filters);
                return Some(Resource {
                    route,
                    method,
                    target,
                });
            }
        }
        None
    }

    fn could_be_reached_by(&self, method: &str, path: &Path) -> bool {
        let could_be =
            |route: &Route| route.method(method).is_some() && path.may_normalize_to(route.path);
        self.routes.iter().any(could_be)
    }
}

impl Route {
    /// Some servers take a method in any letter case.
    fn method(&self, sent: &str) -> Option<&'static Method> {
        let is_sent = |known: &&Method| known.as_str().eq_ignore_ascii_case(sent);
        self.methods.iter().find(is_sent)
    }
}

impl Resource {
    /// What comes before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &str {
        let segments_after_v3 = self.route.path.split('/').count();
        self.target.parent_path(segments_after_v3 + 1)
    }
}
