//! The item that an event names, in a form that is the same in every event about it.

use std::collections::BTreeMap;

use crate::audit::{ActionKind, Entity};
use crate::policy::{EC2, looks_like_id};
use crate::report::answer::record::{Certainty, Record};
use crate::report::answer::users::{User, Users, key, may_be_anyone};
use crate::request::path::Path;
use crate::util::sha256;

/// Something in Keystone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Item {
    /// A thing whose id Keystone has chosen, and compares loosely.
    WithId { entity: Entity, id: String },
    /// A grant, a membership or an implied role, which has only the ids in its path.
    Assignment {
        targets: BTreeMap<String, String>,
        is_inherited: bool,
    },
    /// Any other thing. A client may have chosen its id, so only the same spelling names it.
    Other {
        item_type: Option<String>,
        id: String,
        identity_provider: Option<String>,
    },
}

impl Item {
    /// Returns the item that a write names, if its text is certain to mean that one.
    pub fn of_write(record: &Record) -> Option<Self> {
        match record.action_kind()? {
            ActionKind::Create(entity)
            | ActionKind::Update(entity)
            | ActionKind::Delete(entity) => {
                Self::named(entity, record.columns.item_id.as_deref()?, record)
            }
            ActionKind::Assign(_) | ActionKind::Unassign(_) => Self::assignment(record),
            ActionKind::ChangePassword
            | ActionKind::RevokeToken
            | ActionKind::RevokeAllTokens
            | ActionKind::AuthorizeOAuth1
            | ActionKind::Other => None,
        }
    }

    /// Returns what a login may have used: a key, an application credential or a trust.
    pub fn of_login(login: &Record) -> Vec<Self> {
        let Some(id) = login.columns.item_id.as_deref() else {
            return Vec::new();
        };
        match login.columns.item_type.as_deref() {
            // A login names a key by its access key, or by its id if the access key is long.
            Some(EC2) => vec![
                Self::with_id(Entity::Credential, &sha256(id)),
                Self::with_id(Entity::Credential, id),
            ],
            Some("application_credential") => {
                vec![Self::with_id(Entity::ApplicationCredential, id)]
            }
            Some("trust") => vec![Self::with_id(Entity::Trust, id)],
            _ => Vec::new(),
        }
    }

    /// Returns the item that `record` calls `id`.
    pub fn named(entity: Entity, id: &str, record: &Record) -> Option<Self> {
        if !is_certain_id(id, record) {
            return None;
        }
        let is_ec2_api = Path::of(record.columns.path.as_bytes()).contains("OS-EC2");
        Some(match entity {
            Entity::Credential if is_ec2_api => Self::with_id(entity, &sha256(id)),
            Entity::User
            | Entity::Credential
            | Entity::ApplicationCredential
            | Entity::Trust
            | Entity::Domain
            | Entity::Project
            | Entity::Group
            | Entity::Role
            | Entity::Endpoint => Self::with_id(entity, id),
            Entity::AccessRule
            | Entity::Service
            | Entity::Federation
            | Entity::DomainConfig
            | Entity::Other => Self::Other {
                item_type: record.columns.item_type.clone(),
                id: id.into(),
                identity_provider: record.target("identity_provider").map(Into::into),
            },
        })
    }

    pub fn with_id(entity: Entity, id: &str) -> Self {
        Self::WithId {
            entity,
            id: key(id).into(),
        }
    }

    /// Returns the id for a command. An assignment has none.
    pub fn id(&self) -> Option<&str> {
        match self {
            Self::WithId { id, .. } | Self::Other { id, .. } => Some(id),
            Self::Assignment { .. } => None,
        }
    }

    fn assignment(record: &Record) -> Option<Self> {
        let mut targets = BTreeMap::new();
        for (kind, id) in record.columns.targets.as_ref()? {
            if !is_certain_id(id, record) {
                return None;
            }
            targets.insert(kind.clone(), key(id).into());
        }
        Some(Self::Assignment {
            targets,
            is_inherited: record.is_inherited(),
        })
    }
}

/// The `openstack` client takes names as well. So if Keystone has not accepted a text as an id, a
/// command with that text could hit something else.
fn is_certain_id(id: &str, record: &Record) -> bool {
    let is_accepted = record.extras.effect == Certainty::Certain;
    !may_be_anyone(id) && (is_accepted || looks_like_id(&key(id)))
}

/// Returns the account that a write has changed, if its id is certain to be that user's.
pub fn account_in(record: &Record, users: &Users) -> Option<User> {
    let user = record.only_owner()?;
    let is_clear = users.is_real(user) && !may_be_anyone(users.id(user));
    is_clear.then_some(user)
}
