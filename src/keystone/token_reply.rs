//! Reads the body that Keystone gives for a log-in and for a validation.

use std::fmt;
use std::marker::PhantomData;
use std::time::{Duration, SystemTime};

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::caller::{self, Identity, Role};

#[derive(Debug)]
pub struct TokenDetails {
    pub identity: Identity,
    /// By Keystone's clock alone, where the reply allows.
    pub lifetime: Option<Duration>,
}

// serde passes over every other field, the catalog included, without building it.
#[derive(Deserialize)]
struct Document {
    token: Object<TokenFields>,
}

#[derive(Deserialize)]
struct TokenFields {
    user: Object<User>,
    roles: Option<Vec<Object<Named<Role>>>>,
    system: Option<Object<System>>,
    audit_ids: Option<Vec<Box<str>>>,
    issued_at: Option<String>,
    expires_at: Option<String>,
    #[serde(rename = "OS-TRUST:trust")]
    trust: Option<Object<Trust>>,
}

#[derive(Deserialize)]
struct User {
    id: String,
    name: Option<String>,
    domain: Option<Named<String>>,
}

#[derive(Deserialize)]
struct Named<T> {
    name: Option<T>,
}

#[derive(Deserialize)]
struct System {
    #[serde(default)]
    all: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Trust {
    id: String,
    impersonation: bool,
    trustee_user: Option<User>,
}

/// A `T` from a JSON object only. On its own, serde also fills a struct from an array.
struct Object<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Fields<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Fields<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(fields))
            }
        }

        input.deserialize_map(Fields(PhantomData)).map(Self)
    }
}

impl TokenDetails {
    /// `None` unless `body` names a user.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let Object(Document {
            token: Object(token),
        }) = serde_json::from_slice(body).ok()?;
        let user = Some(token.user.0).filter(|user| !user.id.is_empty())?;
        let name = user.name.zip(user.domain.and_then(|domain| domain.name));
        let trust = token.trust.map(|Object(trust)| {
            let trustee = trust.trustee_user.map(|user| user.id).unwrap_or_default();
            let (id, actor) = (trust.id, trust.impersonation.then_some(trustee));
            caller::Trust { id, actor }.into()
        });
        let roles = token.roles.into_iter().flatten();
        let time = |text: Option<String>| humantime::parse_rfc3339_weak(&text?).ok();
        let issued_at = time(token.issued_at).unwrap_or_else(SystemTime::now);
        let expires_at = time(token.expires_at);
        Some(Self {
            identity: Identity {
                user_id: user.id,
                name: name.map(|(name, domain)| [name, domain].join("@").into()),
                trust,
                roles: roles.filter_map(|role| role.0.name).collect(),
                is_system_scoped: token.system.is_some_and(|system| system.0.all),
                audit_id: token.audit_ids.into_iter().flatten().next(),
                expires_at,
            },
            lifetime: expires_at.and_then(|expiry| expiry.duration_since(issued_at).ok()),
        })
    }
}

#[cfg(test)]
mod tests;
