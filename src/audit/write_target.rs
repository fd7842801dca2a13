//! What the method and the path of a write say: its action, and the ids that it names.

use super::actions::{ACTIONS, ActionKind, Entity};
use crate::request::Method;
use crate::request::path::Path;

/// The kind of target that is a user.
pub const USER: &str = "user";

/// A write whose route is in the table of actions.
#[derive(Debug, PartialEq)]
pub struct WriteTarget {
    pub action: &'static str,
    pub action_kind: ActionKind,
    pub kind: WriteKind,
    /// The kind and the decoded value of each id in the path.
    pub targets: Vec<(&'static str, String)>,
    pattern: &'static str,
}

/// The kinds of write that are recorded differently.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteKind {
    /// Only the reply has the item's id.
    Creation,
    /// The user proves who they are with the old password, and needs no token.
    PasswordChange,
    UserDeletion,
    /// Keystone deletes the credential by its id alone, whichever user the path names.
    ApplicationCredentialDeletion,
    /// Before version 30, Keystone deletes an access rule in the same way.
    AccessRuleDeletion,
    /// The token to revoke is in a header.
    Revocation,
    /// The caller lets an OAuth1 consumer act for them.
    OAuth1Grant,
    Other,
}

impl WriteTarget {
    /// Finds the route of a write. Returns `None` if it has none, or if servers could read the
    /// target in different ways.
    pub fn of(method: Method, target: &[u8]) -> Option<Self> {
        let path = Path::of(target);
        if path.is_ambiguous() {
            return None;
        }
        let segments = Vec::from_iter(path.segments());
        // A mount point, which `SCRIPT_NAME` can set, may end just before any `v3`.
        let mut roots = (0..segments.len()).filter(|&index| segments[index].ends_with(b"v3"));
        let root = roots.next()?;
        let route_below = |root: usize| Self::find(method, &segments[root + 1..]);
        if segments[root] != b"v3" || roots.any(|other| route_below(other).is_some()) {
            return None;
        }
        route_below(root)
    }

    fn find(method: Method, segments: &[&[u8]]) -> Option<Self> {
        for &(route_method, pattern, action, action_kind) in ACTIONS {
            if route_method == method
                && let Some(targets) = targets_in(segments, pattern)
            {
                return Some(Self {
                    action,
                    action_kind,
                    kind: WriteKind::of(method, action_kind),
                    targets,
                    pattern,
                });
            }
        }
        None
    }

    /// Returns the id of this kind in the path.
    pub fn target(&self, kind: &str) -> Option<&str> {
        let (_, id) = self.targets.iter().find(|(name, _)| *name == kind)?;
        Some(id)
    }

    /// Returns the user in the path.
    pub fn user_id(&self) -> Option<&str> {
        self.target(USER)
    }

    /// Returns the role that the write gives, takes or changes.
    pub fn role_id(&self) -> Option<&str> {
        self.target("implied_role").or(self.target("role"))
    }

    /// Returns whether the item is that user's account or lies below it. A role grant does not.
    pub fn is_in_account(&self) -> bool {
        self.pattern.starts_with("users/")
    }

    /// Returns the number of segments after `v3`.
    pub fn depth(&self) -> usize {
        self.pattern.split('/').count()
    }

    /// Returns the type and the id of the item. That is the last id in the path, unless the path
    /// has none or the item is a new one.
    pub fn item(&self) -> (&'static str, Option<&str>) {
        match self.targets.last() {
            Some((kind, id)) if self.kind != WriteKind::Creation => (kind, Some(id)),
            _ => (
                singular(self.pattern.rsplit('/').next().unwrap_or_default()),
                None,
            ),
        }
    }
}

impl WriteKind {
    fn of(method: Method, action: ActionKind) -> Self {
        match action {
            ActionKind::ChangePassword => Self::PasswordChange,
            ActionKind::Delete(Entity::User) => Self::UserDeletion,
            ActionKind::Delete(Entity::ApplicationCredential) => {
                Self::ApplicationCredentialDeletion
            }
            ActionKind::Delete(Entity::AccessRule) => Self::AccessRuleDeletion,
            ActionKind::RevokeToken => Self::Revocation,
            ActionKind::AuthorizeOAuth1 => Self::OAuth1Grant,
            _ if method == Method::Post => Self::Creation,
            _ => Self::Other,
        }
    }

    /// Returns whether the path does not name the item's owner, or cannot be trusted to.
    pub fn needs_owner_lookup(self) -> bool {
        matches!(
            self,
            Self::ApplicationCredentialDeletion
                | Self::AccessRuleDeletion
                | Self::Revocation
                | Self::OAuth1Grant
        )
    }
}

/// Returns the ids in `segments`, if they match `pattern`.
fn targets_in(segments: &[&[u8]], pattern: &'static str) -> Option<Vec<(&'static str, String)>> {
    let mut targets = Vec::new();
    let mut segments = segments.iter();
    for part in pattern.split('/') {
        let segment = *segments.next()?;
        if let Some(kind) = part.strip_prefix('{') {
            targets.push((
                kind.trim_end_matches('}'),
                String::from_utf8_lossy(segment).into_owned(),
            ));
        } else if part != "*" && part.as_bytes() != segment {
            return None;
        }
    }
    segments.next().is_none().then_some(targets)
}

fn singular(collection: &'static str) -> &'static str {
    match collection {
        "policies" => "policy",
        "OS-EC2" => "credential",
        other => other.strip_suffix('s').unwrap_or(other),
    }
}

#[cfg(test)]
mod tests;
