//! Who a token is.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// It holds no decision, so a new policy applies to cached tokens at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub user_id: String,
    /// `name@Domain`.
    pub name: Option<Arc<str>>,
    pub trust: Option<Arc<Trust>>,
    pub roles: Arc<[Role]>,
    pub is_system_scoped: bool,
    /// Names the token in logs, here and in Keystone, without giving it away.
    pub audit_id: Option<Box<str>>,
    pub expires_at: Option<SystemTime>,
}

/// The trust that a token is scoped to.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Trust {
    pub id: String,
    /// With impersonation, the trustee: the token's user is the trustor, but it is not who asks.
    pub actor: Option<String>,
}

impl Identity {
    /// The actor and the trust of a token that impersonates its user.
    pub fn impersonation(&self) -> Option<(&str, &str)> {
        let trust = self.trust.as_ref()?;
        Some((trust.actor.as_ref()?, &trust.id))
    }

    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }
}

/// A role's name. Names compare without case, as in Keystone's policy.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq, Hash)]
#[serde(from = "String")]
pub struct Role(pub Box<str>);

impl From<String> for Role {
    fn from(name: String) -> Self {
        Self(name.to_lowercase().into())
    }
}
