//! What a request on one of the rules' routes is about: its item, the item's owners and its change.

use super::{Exchange, Findings, LookupError};
use crate::policy::{
    ChangeKind, Identity, Item, OwnerSource, Owners, Resource, USER, WriteRequest,
};
use crate::request::target::Target;
use crate::request::token::Token;

/// The result of examining a request.
#[derive(Default)]
pub struct Subject {
    /// The item, if Keystone has shown it to the gateway.
    pub item: Option<Box<Item>>,
    /// The item's owners. It is empty if the route has none, or they are not known.
    pub owners: Owners,
    /// What the request changes. It is `None` for a read, a deletion and an ambiguous body.
    pub write: Option<Box<WriteRequest>>,
    /// The one other user whom the write changes, if that user was looked up.
    pub user: Option<Box<Item>>,
}

impl Subject {
    /// Returns the subject of a request for `item`.
    pub fn of(item: Item) -> Self {
        Self {
            owners: item.owners.clone(),
            item: Some(Box::new(item)),
            ..Self::default()
        }
    }
}

impl Exchange<'_> {
    /// Finds the owners of the request's item, and parses its change from `body`.
    pub async fn examine(
        &self,
        resource: &Resource,
        token: &Token,
        body: &[u8],
    ) -> Result<Subject, LookupError> {
        let mut subject = match resource.route.owners {
            // The future is boxed, because it is large and most requests do not need it.
            OwnerSource::InLookup(up) => Box::pin(self.look_up_item(resource, up, token)).await?,
            _ => Subject {
                owners: resource.owners_in_path(),
                ..Subject::default()
            },
        };
        subject.write = resource.parse_write(body).map(Box::new);
        Ok(subject)
    }

    /// Looks up the item whose path is `up` segments shorter than the request's.
    pub async fn look_up_item(
        &self,
        resource: &Resource,
        up: usize,
        token: &Token,
    ) -> Result<Subject, LookupError> {
        let target = resource.target.parent(up);
        let asked_id = target.segment(0);
        let item = self.fetch(token, target, &resource.rule.item).await?;
        // MariaDB also finds an item under other spellings of its id, and Keystone caches it under
        // each spelling. Later changes do not clear those entries, so their owner can be stale.
        let may_be_stale = item.id != asked_id;
        let mut subject = Subject::of(item);
        if may_be_stale && self.request.method.is_write() {
            subject.owners.clear();
        }
        Ok(subject)
    }

    /// Looks up the one other user whom a write changes, if `needs_user` is set or the write repeats
    /// the user's attributes. Any doubt leaves `subject` as it is.
    pub async fn look_up_user(
        &self,
        resource: &Resource,
        token: &Token,
        caller: &Identity,
        needs_user: bool,
        subject: &mut Subject,
        findings: &mut Findings,
    ) {
        let Some(write) = &mut subject.write else {
            return;
        };
        let Some(user_id) = write.only_user(&subject.owners) else {
            return;
        };
        if *user_id == caller.user_id || !(needs_user || write.repeated.is_some()) {
            return;
        }
        let target = Target::under(resource.prefix(), ["v3", "users", user_id]);
        let user = match Box::pin(self.fetch(token, target, &USER)).await {
            Ok(user) if user.id.as_ref() == Some(user_id) => user,
            Ok(_) => return,
            Err(error) => {
                return findings.note_problem(format_args!("cannot look up the user: {error}"));
            }
        };
        if let Some(repeated) = &write.repeated
            && repeated.is_unchanged_in(&user)
        {
            write.kind = ChangeKind::Profile;
        }
        subject.user = Some(Box::new(user));
    }
}
