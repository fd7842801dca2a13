//! The `changes` rule. It matches by method, so that it cannot miss a route or a spelling.

use super::{ActiveRule, Policy, RULES, RouteMatch, RuleName};
use crate::request::is_write;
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
/// The segments that group collections, and are not followed by an id.
const NAMESPACES: [&str; 2] = ["auth", "system"];
const EXTENSION_PREFIX: &str = "OS-";

/// What the path of a write says about its item. Keystone's paths alternate between a collection
/// and an id.
#[derive(Debug, PartialEq)]
pub struct WriteTarget {
    pub kind: WriteKind,
    /// The singular of the item's collection, such as `user`.
    pub item_type: String,
    pub item_id: Option<String>,
    /// The user in the path.
    pub user_id: Option<String>,
    /// Whether the item is that user's account or lies below it. A role grant does not.
    pub is_in_account: bool,
}

/// The kinds of write that are recorded differently.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteKind {
    /// Only the reply has the item's id.
    Creation,
    /// The user proves who they are with the old password, and needs no token.
    PasswordChange,
    UserDeletion,
    Other,
}

impl Policy {
    /// Matches a request that no other rule guards. `prefixes` are those of the backends' URLs.
    pub fn match_change(
        &self,
        method: &str,
        target: &[u8],
        prefixes: &[String],
    ) -> Option<RouteMatch> {
        if !self.is_on(RuleName::Changes) || !is_write(method) {
            return None;
        }
        let path = Path::of(target);
        let is_token_route = |prefix: &String| path.is_any_of(prefix, &TOKEN_ROUTES);
        if method.eq_ignore_ascii_case("POST") && prefixes.iter().any(is_token_route) {
            return None;
        }
        let resource = if path.is_ambiguous() {
            None
        } else {
            RULES.iter().find_map(|rule| rule.resource(method, &path))
        };
        Some(RouteMatch {
            active_rule: ActiveRule::recording(RuleName::Changes),
            resource,
        })
    }
}

impl WriteTarget {
    /// Reads the path of a write. Returns `None` if servers could read it in different ways.
    pub fn of(method: &str, target: &[u8]) -> Option<Self> {
        if !is_write(method) {
            return None;
        }
        let path = Path::of(target);
        let mut segments = path.segments().map(String::from_utf8_lossy);
        let version = segments.find(|segment| segment.ends_with("v3"))?;
        if path.is_ambiguous() || version != "v3" {
            return None;
        }
        let mut steps = Vec::new();
        let mut has_namespace = false;
        while let Some(collection) = segments.next() {
            if NAMESPACES.contains(&&*collection) {
                has_namespace = true;
            } else if !collection.starts_with(EXTENSION_PREFIX) {
                steps.push((collection, segments.next()));
            }
        }
        let steps: Vec<_> = steps
            .iter()
            .map(|(of, id)| (&**of, id.as_deref()))
            .collect();

        let kind = match (method.to_ascii_uppercase().as_str(), &steps[..]) {
            ("POST", [("users", _), ("password", None)]) => WriteKind::PasswordChange,
            ("POST", _) => WriteKind::Creation,
            ("DELETE", [("users", Some(_))]) => WriteKind::UserDeletion,
            _ => WriteKind::Other,
        };
        let &(last_collection, _) = steps.last()?;
        let (collection, item_id) = match steps.iter().rfind(|(_, id)| id.is_some()) {
            Some(&step) if kind != WriteKind::Creation => step,
            _ => (last_collection, None),
        };
        let user = steps.iter().position(|&(of, _)| of == "users");
        let user_id = user.and_then(|index| steps[index].1);
        Some(Self {
            kind,
            item_type: singular(collection),
            item_id: item_id.map(Into::into),
            user_id: user_id.map(Into::into),
            is_in_account: user_id.is_some() && user == Some(0) && !has_namespace,
        })
    }
}

fn singular(collection: &str) -> String {
    match collection {
        "policies" => "policy".into(),
        "implies" => "implied_role".into(),
        other => other.strip_suffix('s').unwrap_or(other).into(),
    }
}

#[cfg(test)]
mod tests;
