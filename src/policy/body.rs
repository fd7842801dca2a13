//! Reads what a guarded write would do, or gives `None` if Keystone could read it in another way.
//!
//! Python's parser takes UTF-16, a byte-order mark and more than the standard does, and keeps the
//! last of a repeated key. Keystone then rewrites `-` and `:` in a key as `_`.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::Identity;

/// Far more than any real object has. It bounds the memory that reading one takes.
const MAX_KEYS: usize = 1000;
/// The kind of a change to a user that opens no way in, and the keys that it may set.
pub const PROFILE: &str = "profile";
const HARMLESS: [&str; 5] = [
    "enabled",
    "email",
    "description",
    "default_project_id",
    "id",
];
/// The other kinds that have a name, the gravest first.
const GRAVE: [&str; 4] = ["password", "federated", "options", "name"];

#[derive(Debug, Default, PartialEq)]
pub struct Write {
    /// The kind of change. It is never a part of the body.
    pub kind: &'static str,
    /// The user whom a credential is to belong to.
    pub user_id: Option<String>,
    /// The trust whose tokens an EC2 key is to give. It is empty if that cannot be told.
    pub trust_id: Option<String>,
    /// The id that a user is to have.
    pub id: Option<String>,
}

impl Write {
    /// The trust that it names, unless that is the caller's token's own.
    pub fn foreign_trust(&self, caller: &Identity) -> Option<&str> {
        let own = caller.trust.as_ref().map(|trust| trust.id.as_str());
        (self.trust_id.as_deref()).filter(|&id| id.is_empty() || Some(id) != own)
    }
}

pub fn new_credential(body: &[u8]) -> Option<Write> {
    let (mut write, kind) = credential(body)?;
    // Only an EC2 key gets the id by which a log-in finds it.
    write
        .trust_id
        .take_if(|_| kind.is_some_and(|kind| !kind.eq_ignore_ascii_case("ec2")));
    (write.user_id.is_some() && write.trust_id.as_deref() != Some("")).then_some(write)
}

pub fn changed_credential(body: &[u8]) -> Option<Write> {
    Some(credential(body)?.0)
}

pub fn changed_user(body: &[u8]) -> Option<Write> {
    let user = Object::under("user", body)?;
    let grave = GRAVE.into_iter().find(|key| user.0.contains_key(*key));
    let is_harmless = user.0.keys().all(|key| HARMLESS.contains(&key.as_str()));
    Some(Write {
        kind: grave.unwrap_or(if is_harmless { PROFILE } else { "attribute" }),
        id: user.text("id")?,
        ..Write::default()
    })
}

/// With its `type`.
fn credential(body: &[u8]) -> Option<(Write, Option<String>)> {
    let credential = Object::under("credential", body)?;
    // A blob is JSON within a string, which Python reads as leniently as the body.
    let blob = credential.text("blob")?.unwrap_or_default();
    let trust_id = match serde_json::from_str::<Object>(&blob) {
        Ok(blob) => blob.text("trust_id"),
        Err(_) => (!blob.trim_start().starts_with('{')).then_some(None),
    };
    let write = Write {
        kind: "credential",
        user_id: credential.text("user_id")?,
        trust_id: trust_id.map_or(Some(String::new()), |id| id.filter(|id| !id.is_empty())),
        id: None,
    };
    Some((write, credential.text("type")?))
}

/// A JSON object of which no two keys are one to Keystone.
struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    fn under(key: &str, body: &'a [u8]) -> Option<Self> {
        let document: Self = serde_json::from_str(str::from_utf8(body).ok()?).ok()?;
        serde_json::from_str(document.0.get(key)?.get()).ok()
    }

    /// `None` unless the value is a string, null or absent.
    fn text(&self, key: &str) -> Option<Option<String>> {
        serde_json::from_str(self.0.get(key).map_or("null", |value| value.get())).ok()
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Object(BTreeMap::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = entries.next_entry::<String, _>()? {
            let is_repeated = self.0.insert(key.replace(['-', ':'], "_"), value).is_some();
            if is_repeated || self.0.len() > MAX_KEYS {
                return Err(Error::custom("a repeated key, or too many"));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests;
