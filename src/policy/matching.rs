//! Route matching, which finds the rule and route that guard a request.

use http::Method;

use super::schema::Route;
use super::{AllowReason, EC2, Evaluation, Handling, OwnerSource, Policy, RULES, Rule, RuleName};
use crate::request::Rejection;
use crate::request::path::Path;
use crate::request::target::Target;

/// The rule that guards a request, and the resource that the request is for.
pub struct RouteMatch {
    pub active_rule: ActiveRule,
    /// It is `None` if web servers interpret the target in different ways, or no rule has its route.
    pub resource: Option<Resource>,
}

/// A rule that is on, and how it handles one request.
#[derive(Clone, Copy)]
pub struct ActiveRule {
    pub name: RuleName,
    pub handling: Handling,
}

/// The route, method and canonical target of a guarded request.
pub struct Resource {
    /// The rule that defines the route. Under `changes`, it is one that is off.
    pub rule: &'static Rule,
    pub route: &'static Route,
    /// The method in upper case.
    pub method: &'static Method,
    pub target: Target,
}

impl ActiveRule {
    /// Returns a rule that only records.
    pub fn recording(name: RuleName) -> Self {
        let handling = Handling::RecordOnly;
        Self { name, handling }
    }

    /// Returns the evaluation that has this `result`. A request that is only recorded is allowed
    /// whatever the result is.
    pub fn evaluation(self, result: Result<AllowReason, Rejection>) -> Evaluation {
        Evaluation {
            rule: self.name,
            handling: self.handling,
            result: match self.handling {
                Handling::RecordOnly if self.name.is_record_only() => Ok(AllowReason::Recorded),
                Handling::RecordOnly if result == Ok(AllowReason::Owner) => result,
                Handling::RecordOnly => Ok(AllowReason::Deletion),
                Handling::DryRun | Handling::Enforce => result,
            },
            temporary_exemption: None,
        }
    }

    /// Returns whether a successful reply holds items that the rule guards.
    pub fn shows_items(self) -> bool {
        self.handling != Handling::RecordOnly
            && self.name.rule().is_some_and(|rule| rule.shows_items)
    }
}

impl Policy {
    /// Matches a request against the enabled rules. Returns `None` if no rule guards it.
    pub fn match_route(&self, method: &str, target: &[u8]) -> Option<RouteMatch> {
        let path = Path::of(target);
        let mut strictest: Option<RouteMatch> = None;
        for rule in RULES {
            let Some(handling) = self.mode(rule.name).handling() else {
                continue;
            };
            let Some(candidate) = rule.match_route(handling, method, &path) else {
                continue;
            };
            if candidate.resource.is_some() {
                return Some(candidate);
            }
            // An ambiguous target could reach any of these rules, so the strictest one applies.
            let handling = candidate.active_rule.handling;
            if strictest
                .as_ref()
                .is_none_or(|other| handling > other.active_rule.handling)
            {
                strictest = Some(candidate);
            }
        }
        strictest
    }
}

/// These match a logged request against one rule, whatever its mode, for the reports.
impl RuleName {
    /// Returns whether the rule guards this method and path.
    pub fn guards(self, method: &str, path: &str) -> bool {
        let path = Path::of(path.as_bytes());
        let is_match = |route: &Route| route.method(method).is_some() && path.matches(route.path);
        self.routes().any(is_match)
    }

    /// Returns whether a web server could take an ambiguous path for one that the rule guards.
    pub fn may_guard(self, method: &str, path: &str) -> bool {
        let path = Path::of(path.as_bytes());
        let may_match = |rule: &Rule| rule.may_match(method, &path);
        self.guards_method(method) && self.rule().is_some_and(may_match)
    }

    /// Returns whether the rule guards any route with this method.
    pub fn guards_method(self, method: &str) -> bool {
        self.routes().any(|route| route.method(method).is_some())
    }

    /// Iterates over the rules that must be on for this one to guard all of its routes.
    pub fn dependencies(self) -> impl Iterator<Item = Self> {
        let is_shared = move |route: &Route| route.trusts_guarded_by == Some(self);
        let others = RULES
            .iter()
            .filter(move |rule| rule.routes.iter().any(is_shared));
        others.map(|rule| rule.name)
    }

    /// Iterates over the rule's own routes, and those on which it is the second rule.
    fn routes(self) -> impl Iterator<Item = &'static Route> {
        let all = RULES.iter().flat_map(|rule| rule.routes);
        let shared = all.filter(move |route| route.trusts_guarded_by == Some(self));
        let own = self.rule().into_iter().flat_map(|rule| rule.routes);
        own.chain(shared)
    }
}

impl Rule {
    fn match_route(
        &'static self,
        handling: Handling,
        method: &str,
        path: &Path,
    ) -> Option<RouteMatch> {
        if !self.may_match(method, path) {
            return None;
        }
        let (route, resource) = if path.is_ambiguous() {
            (None, None)
        } else if let Some(resource) = self.resource(method, path) {
            (Some(resource.route), Some(resource))
        } else {
            (Some(self.route_after_normalization(method, path)?), None)
        };
        let handling = if route.is_some_and(Route::is_deletion) {
            Handling::RecordOnly
        } else {
            handling
        };
        let active_rule = ActiveRule {
            name: self.name,
            handling,
        };
        Some(RouteMatch {
            active_rule,
            resource,
        })
    }

    fn may_match(&self, method: &str, path: &Path) -> bool {
        // A rule for writes has keywords as common as `users`, so it must ignore other methods.
        let takes_method = self.shows_items
            || self
                .routes
                .iter()
                .any(|route| route.method(method).is_some());
        takes_method
            && self
                .path_keywords
                .iter()
                .any(|keyword| path.contains(keyword))
    }

    pub(super) fn resource(&'static self, sent_method: &str, path: &Path) -> Option<Resource> {
        for route in self.routes {
            if let Some(method) = route.method(sent_method)
                && path.matches(route.path)
            {
                let target = Target::new(path, self.filters);
                return Some(Resource {
                    rule: self,
                    route,
                    method,
                    target,
                });
            }
        }
        None
    }

    /// Returns the route that some web server would rewrite `path` to, if there is one.
    fn route_after_normalization(&self, method: &str, path: &Path) -> Option<&'static Route> {
        let could_be =
            |route: &&Route| route.method(method).is_some() && path.may_normalize_to(route.path);
        self.routes.iter().find(could_be)
    }
}

impl Route {
    /// Returns the route's method that matches `sent`. Some servers accept a method in any letter
    /// case.
    fn method(&self, sent: &str) -> Option<&'static Method> {
        let is_sent = |known: &&Method| known.as_str().eq_ignore_ascii_case(sent);
        self.methods.iter().find(is_sent)
    }
}

impl Resource {
    /// Returns the id of the trust or credential that the path names. For an EC2 key that is its
    /// access key.
    pub fn item_id(&self) -> Option<String> {
        match self.route.owners {
            OwnerSource::InReply => self.target.segment(0),
            OwnerSource::InLookup(up) => self.target.segment(up),
            _ => None,
        }
    }

    /// Returns `ec2` if the request is for one key of the EC2 API, whose replies have no `type`.
    pub fn item_type(&self) -> Option<&'static str> {
        let is_one_key = self.route.path.ends_with("OS-EC2/*");
        let creates_key = self.route.path.ends_with("OS-EC2") && self.method == Method::POST;
        (is_one_key || creates_key).then_some(EC2)
    }

    /// Returns the part of the path before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &str {
        let segments_after_v3 = self.route.path.split('/').count();
        self.target.parent_path(segments_after_v3 + 1)
    }
}
