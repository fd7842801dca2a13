//! What the path of a write says about its item.

use crate::request::Method;
use crate::request::path::Path;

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

impl WriteTarget {
    /// Reads the path of a write. Returns `None` if servers could read it in different ways.
    pub fn of(method: Method, target: &[u8]) -> Option<Self> {
        if !method.is_write() {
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

        let kind = match (method, &steps[..]) {
            (Method::Post, [("users", _), ("password", None)]) => WriteKind::PasswordChange,
            (Method::Post, _) => WriteKind::Creation,
            (Method::Delete, [("users", Some(_))]) => WriteKind::UserDeletion,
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
