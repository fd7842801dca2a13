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
/// The keys of a user that open no way into the account.
const HARMLESS: [&str; 5] = [
    "enabled",
    "email",
    "description",
    "default_project_id",
    "id",
];

/// What a write changes. The log has this name for it, and never a part of its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ChangeKind {
    Credential,
    ApplicationCredential,
    Password,
    Federated,
    Options,
    Name,
    /// Any other key of a user that is not known to be harmless.
    Attribute,
    /// Only harmless keys of a user.
    Profile,
    Mapping,
    Protocol,
    DomainConfig,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Write {
    pub kind: ChangeKind,
    /// The user whom a credential is to belong to.
    pub user_id: Option<String>,
    pub trust: BlobTrust,
    /// The id that a user is to have.
    pub id: Option<String>,
}

/// The trust that a credential's blob names. As an EC2 key, it gives tokens of that trust.
#[derive(Clone, Debug, PartialEq)]
pub enum BlobTrust {
    None,
    Id(String),
    /// Keystone might find one where the gateway cannot.
    Unreadable,
}

impl Write {
    pub fn new(kind: ChangeKind) -> Self {
        Self {
            kind,
            user_id: None,
            trust: BlobTrust::None,
            id: None,
        }
    }

    pub fn names_another_user(&self, caller: &Identity) -> bool {
        self.user_id
            .as_ref()
            .is_some_and(|id| *id != caller.user_id)
    }

    /// Whether it names a trust other than the one that the caller's token is scoped to.
    pub fn names_another_trust(&self, caller: &Identity) -> bool {
        match &self.trust {
            BlobTrust::None => false,
            BlobTrust::Id(id) => Some(id.as_str()) != caller.trust_id(),
            BlobTrust::Unreadable => true,
        }
    }
}

pub fn new_credential(body: &[u8]) -> Option<Write> {
    let credential = Object::under("credential", body)?;
    let mut write = credential_write(&credential)?;
    // Only an EC2 key gets the id by which a log-in finds it.
    if let Some(kind) = credential.text("type")?
        && !kind.eq_ignore_ascii_case("ec2")
    {
        write.trust = BlobTrust::None;
    }
    if write.user_id.is_none() || write.trust == BlobTrust::Unreadable {
        return None;
    }
    Some(write)
}

/// The blob counts whatever the `type` is. Keystone 22 lets a key's type be changed, then its blob's
/// trust, and then its type again.
pub fn changed_credential(body: &[u8]) -> Option<Write> {
    credential_write(&Object::under("credential", body)?)
}

pub fn new_application_credential(body: &[u8]) -> Option<Write> {
    let credential = Object::under("application_credential", body)?;
    Some(Write {
        user_id: credential.text("user_id")?,
        ..Write::new(ChangeKind::ApplicationCredential)
    })
}

pub fn changed_user(body: &[u8]) -> Option<Write> {
    let user = Object::under("user", body)?;
    let sets = |key: &str| user.0.contains_key(key);
    let gravest = if sets("password") {
        ChangeKind::Password
    } else if sets("federated") {
        ChangeKind::Federated
    } else if sets("options") {
        ChangeKind::Options
    } else if sets("name") {
        ChangeKind::Name
    } else if user.0.keys().all(|key| HARMLESS.contains(&key.as_str())) {
        ChangeKind::Profile
    } else {
        ChangeKind::Attribute
    };
    Some(Write {
        id: user.text("id")?,
        ..Write::new(gravest)
    })
}

fn credential_write(credential: &Object) -> Option<Write> {
    let blob = credential.text("blob")?.unwrap_or_default();
    Some(Write {
        user_id: credential.text("user_id")?,
        trust: trust_in(&blob),
        ..Write::new(ChangeKind::Credential)
    })
}

/// A blob is any text. If it is JSON, Python reads it as leniently as it does the body.
fn trust_in(blob: &str) -> BlobTrust {
    let Ok(object) = serde_json::from_str::<Object>(blob) else {
        // However lenient, a parser finds the key only where it is spelled out or escaped.
        let may_hold_the_key = blob.contains("trust_id") || blob.contains("\\u");
        if blob.trim_start().starts_with('{') && may_hold_the_key {
            return BlobTrust::Unreadable;
        }
        return BlobTrust::None;
    };
    match object.text("trust_id") {
        Some(Some(id)) if !id.is_empty() => BlobTrust::Id(id),
        Some(_) => BlobTrust::None,
        None => BlobTrust::Unreadable,
    }
}

/// A JSON object of which no two keys are one to Keystone.
struct Object<'a>(BTreeMap<String, Field<'a>>);

struct Field<'a> {
    key_as_sent: String,
    value: &'a RawValue,
}

impl<'a> Object<'a> {
    fn under(key: &str, body: &'a [u8]) -> Option<Self> {
        let document: Self = serde_json::from_str(str::from_utf8(body).ok()?).ok()?;
        let field = document.0.get(key)?;
        // Keystone rewrites the keys inside the object, but not the key that holds it.
        if field.key_as_sent != key {
            return None;
        }
        serde_json::from_str(field.value.get()).ok()
    }

    /// `None` unless the value is a string, null or absent.
    fn text(&self, key: &str) -> Option<Option<String>> {
        let json = self.0.get(key).map_or("null", |field| field.value.get());
        serde_json::from_str(json).ok()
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
        while let Some((key_as_sent, value)) = entries.next_entry::<String, _>()? {
            let key = key_as_sent.replace(['-', ':'], "_");
            let is_repeated = self.0.insert(key, Field { key_as_sent, value }).is_some();
            if is_repeated || self.0.len() > MAX_KEYS {
                return Err(Error::custom("a repeated key, or too many"));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests;
