//! Derivation of the items that a request concerns: the log's `item_id`, `item_type`, `items` and
//! `change`.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::facts::{Facts, ListedItems, Ownership};
use super::ownership::ownership;
use super::write_target::{WriteKind, WriteTarget};
use crate::policy::{ChangeKind, EC2, Identity, Item, Resource, RuleName};

/// More ids than this do not fit in a line.
pub const MAX_LISTED_ITEMS: usize = 500;
/// Users choose a credential's type, so a list can have any number of them.
const MAX_LISTED_TYPES: usize = 20;

/// The log's `item_type` and `item_id`.
#[derive(Default)]
pub struct LoggedItem<'a> {
    pub item_type: Option<&'a str>,
    pub id: Option<Cow<'a, str>>,
}

impl ListedItems {
    /// Summarizes the items of a reply. `items` is `None` if they could not be determined.
    pub fn of(caller: Option<&Identity>, items: Option<&[Item]>) -> Self {
        let mut listed = Self {
            ownership: match items {
                Some(items) => ownership(caller, items.iter().map(|item| &item.owners[..])),
                None => Ownership::Unknown,
            },
            ids: Vec::new(),
            count: 0,
            types: BTreeSet::new(),
            has_credentials: false,
        };
        for item in items.unwrap_or_default() {
            if ownership(caller, [&item.owners[..]]) != Ownership::Own {
                listed.add(item);
            }
        }
        listed
    }

    fn add(&mut self, item: &Item) {
        self.count += 1;
        self.has_credentials |= item.is_credential();
        if self.ids.len() < MAX_LISTED_ITEMS {
            self.ids.extend(item.id.clone());
        }
        if self.types.len() < MAX_LISTED_TYPES {
            self.types.insert(item.type_in_list().to_owned());
        }
    }
}

impl<'a> LoggedItem<'a> {
    fn new(item_type: Option<&'a str>, id: Option<&'a str>) -> Self {
        Self {
            item_type,
            id: id.map(Cow::from),
        }
    }

    fn from_keystone(item: Option<&'a Item>) -> Self {
        item.map_or_else(Self::default, |item| {
            Self::new(item.known_type(), item.id.as_deref())
        })
    }

    fn in_path(resource: Option<&'a Resource>, write: Option<&'a WriteTarget>) -> Self {
        let on_route = Self {
            item_type: resource.and_then(Resource::item_type),
            id: resource.and_then(Resource::item_id).map(Cow::from),
        };
        match write {
            Some(write) if on_route.id.is_none() => {
                let (item_type, id) = write.item();
                on_route.or(Self::new(Some(item_type), id))
            }
            _ => on_route,
        }
    }

    /// Fills each missing field from `other`.
    fn or(self, other: Self) -> Self {
        Self {
            item_type: self.item_type.or(other.item_type),
            id: self.id.or(other.id),
        }
    }
}

impl Facts {
    /// Returns the one item that the request is for. Keystone's own spelling of its id comes before
    /// the client's.
    pub fn item(&self) -> LoggedItem<'_> {
        if self.is_login {
            return self.login_item();
        }
        let subject = self.subject();
        let write = subject.and_then(|subject| subject.write.as_deref());
        let type_in_body = write.and_then(|write| write.item_type.as_deref());
        LoggedItem::from_keystone(self.created_item())
            .or(LoggedItem::new(type_in_body, None))
            .or(LoggedItem::from_keystone(
                subject.and_then(|subject| subject.item.as_deref()),
            ))
            .or(LoggedItem::in_path(
                self.findings.resource.as_ref(),
                self.write_target.as_deref(),
            ))
    }

    /// Returns the key, application credential, OAuth1 access token or trust with which the user has logged in.
    fn login_item(&self) -> LoggedItem<'_> {
        let Some(token) = &self.findings.new_token else {
            return LoggedItem::default();
        };
        let has_method = |name| token.methods.iter().any(|method| method == name);
        if self.ec2_key.is_some() || (has_method("ec2credential") && !has_method("token")) {
            LoggedItem::new(Some(EC2), self.ec2_key.as_deref())
        } else if let Some(id) = &token.application_credential_id {
            LoggedItem::new(Some("application_credential"), Some(id))
        } else if let Some(id) = &token.access_token_id {
            LoggedItem::new(Some("access_token"), Some(id))
        } else if let Some(id) = token.identity.trust_id() {
            LoggedItem::new(Some("trust"), Some(id))
        } else {
            LoggedItem::default()
        }
    }

    /// Returns the log's `change`, which only `takeover`'s routes and a password change have.
    pub fn change(&self) -> Option<ChangeKind> {
        if self.is_write_of(WriteKind::PasswordChange) {
            return Some(ChangeKind::Password);
        }
        let write = self.subject()?.write.as_ref()?;
        let rules = [self.rule()?, self.findings.resource.as_ref()?.rule.name];
        rules.contains(&RuleName::Takeover).then_some(write.kind)
    }
}
