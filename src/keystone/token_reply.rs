//! Parsing of the token document that Keystone returns for a login or a validation.

use std::time::{Duration, SystemTime};

use serde::Deserialize;

use crate::policy::{Identity, Role, TrustScope};
use crate::util::{Object, python_json};

/// The parts of a token document that the gateway uses.
#[derive(Clone, Debug)]
pub struct TokenDetails {
    pub identity: Identity,
    /// The time from `issued_at` to `expires_at`, which does not depend on the gateway's clock.
    pub lifetime: Option<Duration>,
    /// How the user authenticated, such as `password` or `totp`.
    pub methods: Vec<String>,
    pub project_id: Option<String>,
    pub application_credential_id: Option<String>,
    /// The OAuth1 access token with which the user has logged in.
    pub access_token_id: Option<String>,
    pub identity_provider: Option<String>,
    /// The audit id of the first token, from which this one may have been rescoped.
    pub audit_chain_id: Option<Box<str>>,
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
    domain: Option<Object<Reference>>,
    project: Option<Object<Reference>>,
    application_credential: Option<Object<Reference>>,
    methods: Option<Vec<String>>,
    audit_ids: Option<Vec<Box<str>>>,
    issued_at: Option<String>,
    expires_at: Option<String>,
    #[serde(rename = "OS-TRUST:trust")]
    trust: Option<Object<Trust>>,
    #[serde(rename = "OS-OAUTH1")]
    oauth1: Option<OAuth1>,
}

#[derive(Deserialize)]
struct OAuth1 {
    access_token_id: Option<String>,
}

#[derive(Deserialize)]
struct Federation {
    identity_provider: Option<Object<Reference>>,
}

#[derive(Deserialize)]
struct User {
    id: String,
    name: Option<String>,
    domain: Option<Named<String>>,
    #[serde(rename = "OS-FEDERATION")]
    federation: Option<Federation>,
}

#[derive(Deserialize)]
struct Named<T> {
    name: Option<T>,
}

#[derive(Deserialize)]
struct Reference {
    id: Option<String>,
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

impl TokenDetails {
    /// Parses a token document. Returns `None` unless it names a user.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let Object(document): Object<Document> = python_json::parse(body)?;
        let Object(token) = document.token;
        let Object(user) = token.user;
        if user.id.is_empty() {
            return None;
        }
        let roles = token.roles.unwrap_or_default().into_iter();
        let issued_at = time(token.issued_at).unwrap_or_else(SystemTime::now);
        let expires_at = time(token.expires_at);
        let id = |reference: Option<Object<Reference>>| reference?.0.id;
        let mut audit_ids = token.audit_ids.unwrap_or_default().into_iter();
        let audit_id = audit_ids.next();
        let name = user.full_name();
        Some(Self {
            access_token_id: token.oauth1.and_then(|grant| grant.access_token_id),
            identity_provider: user.federation.and_then(|it| id(it.identity_provider)),
            methods: token.methods.unwrap_or_default(),
            project_id: id(token.project),
            application_credential_id: id(token.application_credential),
            audit_chain_id: audit_ids.next().or_else(|| audit_id.clone()),
            identity: Identity {
                name: name.map(Into::into),
                user_id: user.id,
                trust: token.trust.map(|Object(trust)| trust.into_scope().into()),
                roles: roles.filter_map(|Object(role)| role.name).collect(),
                is_system_scoped: token.system.is_some_and(|Object(system)| system.all),
                domain_id: id(token.domain).map(Into::into),
                audit_id,
                expires_at,
            },
            lifetime: expires_at.and_then(|expiry| expiry.duration_since(issued_at).ok()),
        })
    }

    /// Returns the token's scope as `project:<id>`, `domain:<id>`, `system` or `unscoped`.
    pub fn scope(&self) -> String {
        match (&self.project_id, &self.identity.domain_id) {
            (Some(id), _) => format!("project:{id}"),
            (None, Some(id)) => format!("domain:{id}"),
            (None, None) if self.identity.is_system_scoped => "system".into(),
            (None, None) => "unscoped".into(),
        }
    }
}

impl User {
    fn full_name(&self) -> Option<String> {
        let name = self.name.as_ref()?;
        let domain = self.domain.as_ref()?.name.as_ref()?;
        Some(format!("{name}@{domain}"))
    }
}

impl Trust {
    fn into_scope(self) -> TrustScope {
        let trustee = self.trustee_user.map(|user| user.id).unwrap_or_default();
        TrustScope {
            id: self.id,
            actor: self.impersonation.then_some(trustee),
        }
    }
}

fn time(text: Option<String>) -> Option<SystemTime> {
    let time: jiff::Timestamp = text?.parse().ok()?;
    time.try_into().ok()
}

#[cfg(test)]
mod tests;
