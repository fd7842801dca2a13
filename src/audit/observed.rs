//! The writes that are recorded although no rule guards them: deletions, and all that `changes`
//! matches. Nothing here can deny a request or make it fail.

use crate::policy::{Policy, RULES, Resource, RuleName};
use crate::request::Method;
use crate::request::path::Path;

/// The routes on which a POST only issues or checks a token.
const TOKEN_ROUTES: [&str; 11] = [
    "auth/tokens",
    "auth/OS-FEDERATION/saml2",
    "auth/OS-FEDERATION/saml2/ecp",
    "auth/OS-FEDERATION/websso/*",
    "auth/OS-FEDERATION/identity_providers/*/protocols/*/websso",
    "OS-FEDERATION/identity_providers/*/protocols/*/auth",
    "OS-OAUTH1/request_token",
    "OS-OAUTH1/access_token",
    "OS-OAUTH2/token",
    "ec2tokens",
    "s3tokens",
];

/// A write that a rule only records.
pub struct ObservedWrite {
    pub rule: RuleName,
    /// The route, if any rule defines it. That rule may be off.
    pub resource: Option<Resource>,
}

impl ObservedWrite {
    /// Matches a request that no rule guards. `prefixes` are those of the backends' URLs.
    pub fn find(
        policy: &Policy,
        method: Method,
        target: &[u8],
        prefixes: &[String],
    ) -> Option<Self> {
        let path = Path::of(target);
        let rule = recording_rule(policy, method, &path, prefixes)?;
        let mut resource = None;
        if !path.is_ambiguous() {
            resource = RULES.iter().find_map(|rule| rule.resource(method, &path));
        }
        Some(Self { rule, resource })
    }
}

fn recording_rule(
    policy: &Policy,
    method: Method,
    path: &Path,
    prefixes: &[String],
) -> Option<RuleName> {
    if method == Method::Delete {
        for rule in RULES {
            if policy.is_on(rule.name) && rule.may_delete(method, path) {
                return Some(rule.name);
            }
        }
    }
    // `changes` matches by method, so that it cannot miss a route or a spelling.
    if !policy.is_on(RuleName::Changes) || !method.is_write() {
        return None;
    }
    let is_token_route = |prefix: &String| path.is_any_of(prefix, &TOKEN_ROUTES);
    if method == Method::Post && prefixes.iter().any(is_token_route) {
        return None;
    }
    Some(RuleName::Changes)
}

#[cfg(test)]
mod tests;
