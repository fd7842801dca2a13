//! Who a token is.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Deserialize;

/// It holds no decision, so a new policy applies to cached tokens at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub user_id: String,
    pub roles: Arc<[Role]>,
    pub is_system_scoped: bool,
    /// Names the token in logs, here and in Keystone, without giving it away.
    pub audit_id: Option<Box<str>>,
    pub expires_at: Option<SystemTime>,
}

impl Identity {
    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }
}

/// A role's name. Names compare without case, as in Keystone's policy.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Hash)]
#[serde(from = "String")]
pub struct Role(Box<str>);

impl From<String> for Role {
    fn from(name: String) -> Self {
        Self(name.to_lowercase().into())
    }
}
