//! The identity behind a token: its user, roles and scope.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// The authenticated user of a token. It holds no decision, so a reloaded policy applies to cached
/// tokens immediately.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub user_id: String,
    /// The user's name, as `name@Domain`.
    pub name: Option<Arc<str>>,
    pub trust: Option<Arc<TrustScope>>,
    pub roles: Arc<[Role]>,
    pub is_system_scoped: bool,
    /// The domain that the token is scoped to. A project-scoped token has none.
    pub domain_id: Option<Arc<str>>,
    /// Identifies the token in the gateway's and Keystone's logs without revealing it.
    pub audit_id: Option<Box<str>>,
    pub expires_at: Option<SystemTime>,
}

/// The trust that a token is scoped to.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct TrustScope {
    pub id: String,
    /// The trustee, if the trust uses impersonation. The token's user is then the trustor.
    pub actor: Option<String>,
}

impl Identity {
    /// Returns the trustee who makes the request, if the token impersonates its user.
    pub fn actor(&self) -> Option<&str> {
        self.trust.as_ref()?.actor.as_deref()
    }

    /// Returns the trust that the token is scoped to.
    pub fn trust_id(&self) -> Option<&str> {
        Some(&self.trust.as_ref()?.id)
    }

    /// Returns whether the token has at least one of `roles`.
    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }
}

/// A role's name. Names are case-insensitive, as in Keystone's policy.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq, Hash)]
#[serde(from = "String")]
pub struct Role(Box<str>);

impl Role {
    /// Returns the name in lower case.
    pub fn name(&self) -> &str {
        &self.0
    }
}

impl From<String> for Role {
    fn from(name: String) -> Self {
        Self(name.to_lowercase().into())
    }
}

/// The user id of the gateway's service account, as far as it is known.
#[derive(Clone, Debug, PartialEq)]
pub enum ServiceUser {
    /// The gateway has no service account.
    None,
    Id(String),
    /// It has not been asked for, or the account cannot log in. It could be any user.
    Unknown,
}
