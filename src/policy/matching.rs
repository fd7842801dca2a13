//! Route matching, which finds the rule and route that guard a request.

use http::Method;

use super::rules::{RULES, Route, Rule};
use super::{ChangeSource, Mode, OwnerSource, Policy, RuleName};
use crate::request::Rejection;
use crate::request::path::Path;
use crate::request::target::Target;

/// The rule that guards a request, and the resource that the request is for.
pub struct RouteMatch {
    pub rule: &'static Rule,
    pub mode: Mode,
    /// Whether the request can only be a deletion of one of the rule's items.
    pub is_deletion: bool,
    /// The resource, or an error if web servers interpret the target in different ways.
    pub resource: Result<Resource, Rejection>,
}

/// The route, method and canonical target of a guarded request.
pub struct Resource {
    pub route: &'static Route,
    /// The method in upper case.
    pub method: &'static Method,
    pub target: Target,
}

impl Policy {
    /// Matches a request against the enabled rules. Returns `None` if no rule guards it.
    pub fn match_route(&self, method: &str, target: &[u8]) -> Option<RouteMatch> {
        let path = Path::of(target);
        let is_candidate =
            |rule: &&Rule| self.mode(rule.name) != Mode::Off && rule.may_match(method, &path);

        let mut strictest: Option<RouteMatch> = None;
        for rule in RULES.iter().filter(is_candidate) {
            let route_match = |resource, is_deletion| RouteMatch {
                rule,
                // A deletion is forwarded as it came, whatever goes wrong, just as in audit mode.
                mode: if is_deletion {
                    Mode::Audit
                } else {
                    self.mode(rule.name)
                },
                is_deletion,
                resource,
            };
            let candidate = if path.is_ambiguous() {
                route_match(Err(Rejection::AmbiguousTarget), false)
            } else if let Some(resource) = rule.resource(method, &path) {
                let is_deletion = resource.route.is_deletion();
                return Some(route_match(Ok(resource), is_deletion));
            } else if let Some(route) = rule.route_after_normalization(method, &path) {
                route_match(Err(Rejection::AmbiguousTarget), route.is_deletion())
            } else {
                continue;
            };
            // An ambiguous target could reach any of these rules, so the strictest one applies.
            let strictness = |it: &RouteMatch| (it.mode, !it.is_deletion);
            if strictest
                .as_ref()
                .is_none_or(|other| strictness(&candidate) > strictness(other))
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
        let may_match = |rule: &Rule| rule.name == self && rule.may_match(method, &path);
        self.guards_method(method) && RULES.iter().any(may_match)
    }

    /// Returns whether the rule guards any route with this method.
    pub fn guards_method(self, method: &str) -> bool {
        self.routes().any(|route| route.method(method).is_some())
    }

    /// Iterates over the rule's routes. `takeover` also guards every other route whose body is
    /// parsed, because a body can name a trust.
    fn routes(self) -> impl Iterator<Item = &'static Route> {
        RULES.iter().flat_map(move |rule| {
            rule.routes.iter().filter(move |route| {
                let has_body = matches!(route.change, ChangeSource::InBody(_));
                rule.name == self || (self == Self::Takeover && has_body)
            })
        })
    }
}

impl Rule {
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
        (is_one_key || creates_key).then_some("ec2")
    }

    /// Returns the part of the path before `/v3`, such as `/identity`.
    pub fn prefix(&self) -> &str {
        let segments_after_v3 = self.route.path.split('/').count();
        self.target.parent_path(segments_after_v3 + 1)
    }
}
