//! The facts about a write that its path gives, or that must be looked up before it is sent.

use std::time::Duration;

use tokio::time::timeout;

use super::Record;
use super::lookup::Lookup;
use super::ownership::ownership;
use crate::policy::{ChangeKind, DOMAIN, Identity, USER, WriteKind, WriteTarget};
use crate::request::path::Path;
use crate::request::target::Target;
use crate::request::token::Token;

/// The longest that a deletion waits for a name, which it can do without.
const NAME_TIMEOUT: Duration = Duration::from_secs(5);

impl Record {
    /// Records the item that a write's path names.
    pub(super) fn set_item_in_path(&mut self, write: &WriteTarget) {
        self.item_id.clone_from(&write.item_id);
        self.item_type = Some(write.item_type.clone());
    }
}

impl Lookup<'_> {
    /// Records a write to a route that no rule defines.
    pub async fn describe_change(
        self,
        write: &WriteTarget,
        token: Option<&Token>,
        caller: Option<&Identity>,
        record: &mut Record,
    ) {
        record.set_item_in_path(write);
        if write.kind == WriteKind::PasswordChange {
            record.change = Some(ChangeKind::Password);
        }
        let Some(user_id) = &write.user_id else {
            return;
        };
        record.owner = Some(user_id.clone());
        if write.is_in_account {
            record.effect.target = ownership(caller, Some(&[vec![user_id.clone()]]));
        }
        // Nobody can ask Keystone for the name afterwards.
        if write.kind == WriteKind::UserDeletion
            && let Some(token) = token
            && caller.is_some()
        {
            let name = timeout(NAME_TIMEOUT, self.name_of_user(token)).await;
            record.owner_name = name.ok().flatten();
        }
    }

    /// Returns `name@Domain` for the user at the request's path. If the caller may not read the
    /// domain, its id stands for its name.
    async fn name_of_user(self, token: &Token) -> Option<String> {
        let target = Target::new(&Path::of(&self.request.target), &[]);
        let user = self.fetch(token, target.parent(0), &USER).await.ok()?;
        let (name, domain_id) = user.name.zip(user.domain_id)?;
        let target = Target::under(target.parent_path(2), ["domains", &domain_id]);
        let domain = self.fetch(token, target, &DOMAIN).await.ok();
        let domain_name = domain.and_then(|domain| domain.name);
        Some(format!("{name}@{}", domain_name.unwrap_or(domain_id)))
    }
}
