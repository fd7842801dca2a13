//! Parsers for the bodies of guarded writes. Each returns `None` if Keystone could interpret the
//! body differently.
//!
//! Python's JSON parser accepts UTF-16, a byte-order mark and non-standard syntax, and keeps the
//! last of a repeated key. Keystone then rewrites `-` and `:` in keys to `_`.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{Identity, Item};

/// The limit on an object's keys, which bounds the memory needed to parse it.
const MAX_KEYS: usize = 1000;
/// The attributes of a user that cannot be used to take over the account.
const HARMLESS: [&str; 5] = [
    "enabled",
    "email",
    "description",
    "default_project_id",
    "id",
];

/// The kind of change that a write makes. It is logged in place of the body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ChangeKind {
    Credential,
    ApplicationCredential,
    Password,
    Federated,
    Options,
    Name,
    /// Any other attribute of a user that is not known to be harmless.
    Attribute,
    /// Only harmless attributes of a user.
    Profile,
    Mapping,
    Protocol,
    DomainConfig,
}

/// The parts of a write request that the policy needs.
#[derive(Clone, Debug, PartialEq)]
pub struct WriteRequest {
    pub kind: ChangeKind,
    /// The user who is to own the credential.
    pub user_id: Option<String>,
    /// The `type` of a new credential.
    pub item_type: Option<String>,
    pub trust: BlobTrust,
    /// The id that the body gives the user.
    pub id: Option<String>,
    /// It is set if the change is harmless, provided that the user has these values already.
    pub repeated: Option<Box<RepeatedAttributes>>,
}

/// The attributes that Horizon and Heat send with every edit of a user, changed or not.
#[derive(Clone, Debug, PartialEq)]
pub struct RepeatedAttributes {
    name: Option<String>,
    domain_id: Option<String>,
}

impl RepeatedAttributes {
    /// Returns whether `user` has exactly these values.
    pub fn is_unchanged_in(&self, user: &Item) -> bool {
        let is_same = |sent: &Option<String>, stored| sent.is_none() || sent == stored;
        is_same(&self.name, &user.name) && is_same(&self.domain_id, &user.domain_id)
    }
}

/// The trust that a credential's blob names. An EC2 key with a trust yields tokens for that trust.
#[derive(Clone, Debug, PartialEq)]
pub enum BlobTrust {
    None,
    Id(String),
    /// The gateway cannot parse the blob, but Keystone might find a trust in it.
    Unreadable,
}

impl WriteRequest {
    /// Creates a write that names no user and no trust.
    pub fn new(kind: ChangeKind) -> Self {
        Self {
            kind,
            user_id: None,
            item_type: None,
            trust: BlobTrust::None,
            id: None,
            repeated: None,
        }
    }

    /// Returns the user whom the write concerns, if `owners` and the body all name the same one.
    pub fn only_user<'a>(&'a self, owners: &'a [String]) -> Option<&'a String> {
        let mut users = owners.iter().chain(&self.user_id).chain(&self.id);
        let user = users.next()?;
        users.all(|other| other == user).then_some(user)
    }

    /// Returns whether the body assigns the item to a user other than the caller.
    pub fn names_another_user(&self, caller: &Identity) -> bool {
        self.user_id
            .as_ref()
            .is_some_and(|id| *id != caller.user_id)
    }

    /// Returns whether the body names a trust other than the one that the caller's token is scoped
    /// to.
    pub fn names_another_trust(&self, caller: &Identity) -> bool {
        match &self.trust {
            BlobTrust::None => false,
            BlobTrust::Id(id) => Some(id.as_str()) != caller.trust_id(),
            BlobTrust::Unreadable => true,
        }
    }
}

/// Parses the body of `POST /v3/credentials`.
pub fn new_credential(body: &[u8]) -> Option<WriteRequest> {
    let credential = Object::under("credential", body)?;
    let mut write = credential_write(&credential)?;
    write.item_type = credential.text("type")?;
    // Only a credential of type EC2 can be found by its access key at login.
    if let Some(kind) = &write.item_type
        && !kind.eq_ignore_ascii_case("ec2")
    {
        write.trust = BlobTrust::None;
    }
    if write.user_id.is_none() || write.trust == BlobTrust::Unreadable {
        return None;
    }
    Some(write)
}

/// Parses the body of `PATCH /v3/credentials/{id}`.
///
/// The blob is checked whatever the `type` is. On Keystone 22 a client can change the type, then
/// the trust in the blob, and then change the type back.
pub fn changed_credential(body: &[u8]) -> Option<WriteRequest> {
    credential_write(&Object::under("credential", body)?)
}

/// Parses the body of `POST /v3/users/{id}/application_credentials`.
pub fn new_application_credential(body: &[u8]) -> Option<WriteRequest> {
    let credential = Object::under("application_credential", body)?;
    Some(WriteRequest {
        user_id: credential.text("user_id")?,
        ..WriteRequest::new(ChangeKind::ApplicationCredential)
    })
}

/// Parses the body of `PATCH /v3/users/{id}`.
pub fn changed_user(body: &[u8]) -> Option<WriteRequest> {
    let mut user = Object::under("user", body)?;
    let id = user.text("id")?;
    let options = user.0.get("options");
    if options.is_some_and(|options| has_only_harmless_option(options.value)) {
        user.0.remove("options");
    }
    user.0.retain(|key, _| !HARMLESS.contains(&key.as_str()));

    let sets = |key: &str| user.0.contains_key(key);
    let most_severe = if sets("password") {
        ChangeKind::Password
    } else if sets("federated") {
        ChangeKind::Federated
    } else if sets("options") {
        ChangeKind::Options
    } else if sets("name") {
        ChangeKind::Name
    } else if user.0.is_empty() {
        ChangeKind::Profile
    } else {
        ChangeKind::Attribute
    };
    Some(WriteRequest {
        id,
        repeated: repeated(&user).map(Box::new),
        ..WriteRequest::new(most_severe)
    })
}

/// `lock_password` only stops a user from changing their own password.
fn has_only_harmless_option(options: &RawValue) -> bool {
    let options = serde_json::from_str::<Object>(options.get());
    options.is_ok_and(|options| options.0.keys().eq(["lock_password"]))
}

/// Returns the name and the domain, if `rest` has nothing else and both are strings.
fn repeated(rest: &Object) -> Option<RepeatedAttributes> {
    let repeated = RepeatedAttributes {
        name: rest.text("name")?,
        domain_id: rest.text("domain_id")?,
    };
    let count = repeated.name.iter().chain(&repeated.domain_id).count();
    (count > 0 && count == rest.0.len()).then_some(repeated)
}

/// Returns the `enabled` that a body sets on its `object`, such as a user.
pub fn enabled(object: &str, body: &[u8]) -> Option<bool> {
    let fields = Object::under(object, body)?;
    serde_json::from_str(fields.0.get("enabled")?.value.get()).ok()
}

/// Returns the `url` that a body sets on an endpoint.
pub fn endpoint_url(body: &[u8]) -> Option<String> {
    Object::under("endpoint", body)?.text("url")?
}

/// Returns the access key in the body of `POST /v3/ec2tokens`.
pub fn ec2_access_key(body: &[u8]) -> Option<String> {
    let document: Object = serde_json::from_slice(body).ok()?;
    // Keystone takes the first of these that is not empty.
    let keys = ["credentials", "credential", "ec2Credentials"];
    let is_filled = |key: &&str| {
        document
            .0
            .get(*key)
            .is_some_and(|field| !is_empty(field.value))
    };
    let key = keys.into_iter().find(is_filled)?;
    Object::under(key, body)?.text("access")?
}

/// Returns whether Python takes `value` for false.
fn is_empty(value: &RawValue) -> bool {
    let json = value.get();
    let inside_brackets = json.strip_prefix(['{', '[']).map(str::trim_start);
    matches!(json, "null" | "false" | r#""""#)
        || matches!(inside_brackets, Some("}" | "]"))
        || json.parse() == Ok(0.0)
}

fn credential_write(credential: &Object) -> Option<WriteRequest> {
    let blob = credential.text("blob")?.unwrap_or_default();
    Some(WriteRequest {
        user_id: credential.text("user_id")?,
        trust: trust_in(&blob),
        ..WriteRequest::new(ChangeKind::Credential)
    })
}

/// Finds the trust in a blob. A blob can be any text, and Keystone parses it as leniently as the
/// body.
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

/// A JSON object whose keys are still distinct after Keystone has rewritten them.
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

    /// Returns the value of `key`. The outer `None` means that it is neither a string, null nor
    /// absent.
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
            // Keystone takes `user-id` and `user:id` for `user_id`.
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
