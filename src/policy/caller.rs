//! Who a token is: its user, its roles, and the trust that it is scoped to.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// An identity holds no decision, so a new policy applies to cached tokens at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub user_id: String,
    /// `name@Domain`.
    pub name: Option<Arc<str>>,
    pub trust: Option<Arc<TrustScope>>,
    pub roles: Arc<[Role]>,
    pub is_system_scoped: bool,
    /// Names the token in logs, here and in Keystone, without giving it away.
    pub audit_id: Option<Box<str>>,
    pub expires_at: Option<SystemTime>,
}

/// The trust that a token is scoped to.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct TrustScope {
    pub id: String,
    /// With impersonation, the trustee: the token's user is the trustor, but it is not who asks.
    pub actor: Option<String>,
}

impl Identity {
    /// The trustee who really asks, if the token impersonates its user.
    pub fn actor(&self) -> Option<&str> {
        self.trust.as_ref()?.actor.as_deref()
    }

    pub fn trust_id(&self) -> Option<&str> {
        Some(&self.trust.as_ref()?.id)
    }

    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }
}

/// A role's name. Names compare without case, as in Keystone's policy.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq, Hash)]
#[serde(from = "String")]
pub struct Role(Box<str>);

impl Role {
    pub fn name(&self) -> &str {
        &self.0
    }
}

impl From<String> for Role {
    fn from(name: String) -> Self {
        Self(name.to_lowercase().into())
    }
}
