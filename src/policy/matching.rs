//! Route matching, which finds the rule and route that guard a request.

use super::schema::Route;
use super::{
    AllowReason, ChangeSource, EC2, Evaluation, Handling, OwnerSource, Owners, Policy, RULES, Rule,
    RuleName, WriteRequest,
};
use crate::request::path::Path;
use crate::request::target::Target;
use crate::request::{Method, Rejection};

/// The rule that guards a request, and the resource that the request is for.
pub struct RouteMatch {
    pub active_rule: ActiveRule,
    /// It is `None` if web servers interpret the target in different ways.
    pub resource: Option<Resource>,
}

/// A rule that is on, and how it handles one request.
#[derive(Clone, Copy)]
pub struct ActiveRule {
    pub name: RuleName,
    pub handling: Handling,
}

/// The route, method and canonical target of a request.
#[derive(Clone)]
pub struct Resource {
    /// The rule that defines the route.
    pub rule: &'static Rule,
    pub route: &'static Route,
    pub method: Method,
    pub target: Target,
}

impl ActiveRule {
    /// Returns the evaluation that has this `result`.
    pub fn evaluation(self, result: Result<AllowReason, Rejection>) -> Evaluation {
        Evaluation {
            rule: self.name,
            handling: self.handling,
            result,
            temporary_exemption: None,
        }
    }

    /// Returns whether a successful reply holds items that the rule guards.
    pub fn shows_items(self) -> bool {
        self.name.rule().is_some_and(|rule| rule.shows_items)
    }
}

impl Policy {
    /// Matches a request against the enabled rules. Returns `None` if no rule guards it.
    pub fn match_route(&self, method: Method, target: &[u8]) -> Option<RouteMatch> {
        let path = Path::of(target);
        if let Some(matched) = self.match_path(method, &path) {
            return Some(matched);
        }
        // Only for reads, because the ids in a write may hold the characters that this looks for.
        let passed_on = path.as_passed_on_decoded().filter(|_| method.is_read())?;
        let matched = self.match_path(method, &Path::of(passed_on))?;
        Some(RouteMatch {
            resource: None,
            ..matched
        })
    }

    fn match_path(&self, method: Method, path: &Path) -> Option<RouteMatch> {
        let mut strictest: Option<RouteMatch> = None;
        for rule in RULES {
            let Some(handling) = self.mode(rule.name).handling() else {
                continue;
            };
            let Some(candidate) = rule.match_route(handling, method, path) else {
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
    pub fn guards(self, method: Method, path: &str) -> bool {
        let path = Path::of(path.as_bytes());
        let is_match = |route: &Route| route.methods.contains(&method) && path.matches(route.path);
        self.routes().any(is_match)
    }

    /// Returns whether a web server could take an ambiguous path for one that the rule guards.
    pub fn may_guard(self, method: Method, path: &str) -> bool {
        let path = Path::of(path.as_bytes());
        let may_match = |rule: &Rule| rule.may_match(method, &path);
        self.guards_method(method) && self.rule().is_some_and(may_match)
    }

    /// Returns whether the rule guards any route with this method.
    pub fn guards_method(self, method: Method) -> bool {
        self.routes().any(|route| route.methods.contains(&method))
    }

    /// Iterates over the rules that must be on for this one to guard all of its routes.
    pub fn dependencies(self) -> impl Iterator<Item = Self> {
        let is_shared = move |route: &Route| route.trusts_guarded_by == Some(self);
        let others = RULES
            .iter()
            .filter(move |rule| rule.routes.iter().any(is_shared));
        others.map(|rule| rule.name)
    }

    /// Iterates over the other rules that also decide one of this rule's routes.
    pub(super) fn second_rules(self) -> impl Iterator<Item = Self> {
        let routes = self.rule().into_iter().flat_map(|rule| rule.routes);
        routes.filter_map(|route| route.trusts_guarded_by)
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
        method: Method,
        path: &Path,
    ) -> Option<RouteMatch> {
        if !self.may_match(method, path) {
            return None;
        }
        let mut resource = None;
        if !path.is_ambiguous() {
            resource = self.resource(method, path);
            let route = match &resource {
                Some(resource) => resource.route,
                None => self.route_after_normalization(method, path)?,
            };
            if route.is_deletion() {
                return None;
            }
        }
        let active_rule = ActiveRule {
            name: self.name,
            handling,
        };
        Some(RouteMatch {
            active_rule,
            resource,
        })
    }

    fn may_match(&self, method: Method, path: &Path) -> bool {
        // A rule for writes has keywords as common as `users`, so it must ignore other methods.
        let takes_method = self.shows_items
            || self
                .routes
                .iter()
                .any(|route| route.methods.contains(&method));
        takes_method
            && self
                .path_keywords
                .iter()
                .any(|keyword| path.contains(keyword))
    }

    /// Returns whether some web server would take the request for one of the rule's deletions.
    pub fn may_delete(&self, method: Method, path: &Path) -> bool {
        let route = self.route_after_normalization(method, path);
        self.may_match(method, path) && route.is_some_and(Route::is_deletion)
    }

    /// Returns the resource, if `path` is plainly one of the rule's routes.
    pub fn resource(&'static self, method: Method, path: &Path) -> Option<Resource> {
        for route in self.routes {
            if route.methods.contains(&method) && path.matches(route.path) {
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
    fn route_after_normalization(&self, method: Method, path: &Path) -> Option<&'static Route> {
        let could_be =
            |route: &&Route| route.methods.contains(&method) && path.may_normalize_to(route.path);
        self.routes.iter().find(could_be)
    }
}

impl Resource {
    /// Returns the owner that the path names, if the route has one there.
    pub fn owners_in_path(&self) -> Owners {
        match self.route.owners {
            OwnerSource::InPath(up) => self.target.segment(up).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Returns whether only the body says what the request changes.
    pub fn needs_body(&self) -> bool {
        matches!(self.route.change, ChangeSource::InBody(_))
    }

    /// Returns what the request changes. It is `None` for a read, a deletion and an ambiguous body.
    pub fn parse_write(&self, body: &[u8]) -> Option<WriteRequest> {
        match self.route.change {
            ChangeSource::Nothing | ChangeSource::Deletion => None,
            ChangeSource::Always(kind) => Some(WriteRequest::new(kind)),
            ChangeSource::InBody(parse) => parse(body),
        }
    }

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
        let creates_key = self.route.path.ends_with("OS-EC2") && self.method == Method::Post;
        (is_one_key || creates_key).then_some(EC2)
    }

    /// Returns the part of the path before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &str {
        let segments_after_v3 = self.route.path.split('/').count();
        self.target.parent_path(segments_after_v3 + 1)
    }
}
