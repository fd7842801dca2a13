//! Extraction of item owners from Keystone's replies. An item is a trust or a credential.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::RULES;
use crate::request::target::{TRUSTEE, TRUSTOR, USER_ID};
use crate::util::python_json::standardize;

/// The JSON keys of a trust.
pub const TRUST: ItemKind = ItemKind {
    object: "trust",
    list: "trusts",
    parts: &["role", "roles"],
    owner_fields: &[TRUSTOR, TRUSTEE],
};
/// The JSON keys of a credential.
pub const CREDENTIAL: ItemKind = ItemKind {
    object: "credential",
    list: "credentials",
    parts: &[],
    owner_fields: &[USER_ID],
};
/// The JSON keys of a user, who is the owner of their own account.
pub const USER: ItemKind = ItemKind {
    object: "user",
    list: "users",
    parts: &[],
    owner_fields: &["id"],
};

/// The JSON keys of an application credential.
pub const APPLICATION_CREDENTIAL: ItemKind = ItemKind {
    object: "application_credential",
    list: "application_credentials",
    parts: &[],
    owner_fields: &[USER_ID],
};

/// The JSON keys of a domain, which has no owner.
pub const DOMAIN: ItemKind = ItemKind {
    object: "domain",
    list: "domains",
    parts: &[],
    owner_fields: &[],
};

/// The JSON keys of a role, which has no owner either.
pub const ROLE: ItemKind = ItemKind {
    object: "role",
    list: "roles",
    ..DOMAIN
};

/// Any other thing that Keystone can create.
const ANY_OTHER: ItemKind = ItemKind {
    object: "",
    list: "",
    ..DOMAIN
};
/// The type of a credential that holds an EC2 key.
pub const EC2: &str = "ec2";

/// A JSON object whose values are parsed only when they are needed.
type Object<'a> = BTreeMap<String, &'a RawValue>;

/// The ids of one item's owners: a credential's user, or a trust's trustor and trustee.
pub type Owners = Vec<String>;

/// The JSON keys under which a reply has an item and its owners.
pub struct ItemKind {
    object: &'static str,
    list: &'static str,
    /// The keys of replies that show a part of an item, without its owners.
    parts: &'static [&'static str],
    pub owner_fields: &'static [&'static str],
}

/// The id and the owners of one item.
pub struct Item {
    pub kind: &'static ItemKind,
    /// The item's id. In the EC2 API a key has none, and this is its access key.
    pub id: Option<String>,
    pub name: Option<String>,
    /// A user's domain.
    pub domain_id: Option<String>,
    /// A credential's `type`.
    pub item_type: Option<String>,
    pub owners: Owners,
}

/// What the reply to a creation holds.
pub enum Created {
    One(Item),
    /// The ids of several items, such as limits.
    List(Vec<String>),
}

impl ItemKind {
    /// Parses a reply that holds one item. Returns `None` if any owner is missing.
    pub fn read(&'static self, reply: &[u8]) -> Option<Item> {
        let reply = standardize(reply);
        let document: Object = serde_json::from_slice(&reply).ok()?;
        self.parse(document.get(self.object)?)
    }

    /// Parses one element of a list. Returns `None` if any owner is missing.
    pub fn read_bare(&'static self, json: &[u8]) -> Option<Item> {
        self.parse(serde_json::from_slice(&standardize(json)).ok()?)
    }

    fn parse(&'static self, json: &RawValue) -> Option<Item> {
        let item: Object = serde_json::from_str(json.get()).ok()?;
        let text = |field: &str| serde_json::from_str::<String>(item.get(field)?.get()).ok();

        let mut owners = Vec::new();
        for field in self.owner_fields {
            owners.push(text(field).filter(|id| !id.is_empty())?);
        }
        Some(Item {
            kind: self,
            name: text("name"),
            id: text("id").or_else(|| text("access")),
            domain_id: text("domain_id"),
            // Any other item can have a `type` too, as an extra field that its owner has chosen.
            item_type: text("type").filter(|_| self.object == CREDENTIAL.object),
            owners,
        })
    }
}

impl Item {
    /// Returns whether this is a credential, of either API.
    pub fn is_credential(&self) -> bool {
        self.kind.object == CREDENTIAL.object
    }

    /// Returns the type of a trust or of a credential. That of any other item is in its path.
    pub fn known_type(&self) -> Option<&str> {
        if self.kind.object == TRUST.object {
            return Some(TRUST.object);
        }
        self.item_type.as_deref()
    }

    /// Returns the type under which a list names the item.
    pub fn type_in_list(&self) -> &str {
        match &self.item_type {
            Some(item_type) => item_type,
            // Only the EC2 API leaves out a credential's type.
            None if self.is_credential() => EC2,
            None => self.kind.object,
        }
    }
}

/// Parses the reply to a creation. Only a user, a trust or a credential has owners.
pub fn created_in(reply: &[u8]) -> Option<Created> {
    let reply = standardize(reply);
    let document: Object = serde_json::from_slice(&reply).ok()?;
    let (key, json) = document.first_key_value()?;
    if let Ok(list) = serde_json::from_str::<Vec<&RawValue>>(json.get()) {
        let ids = list.into_iter().map(|item| ANY_OTHER.parse(item)?.id);
        return Some(Created::List(ids.collect::<Option<_>>()?));
    }
    let known = [&USER, &TRUST, &CREDENTIAL];
    let kind = known.into_iter().find(|kind| kind.object == key);
    kind.unwrap_or(&ANY_OTHER).parse(json).map(Created::One)
}

/// Returns the items in `reply`, or `None` if it cannot be parsed. They may be of any rule's kind,
/// because an ambiguous target can reach another rule's route.
pub fn items_in(reply: &[u8]) -> Option<Vec<Item>> {
    let reply = standardize(reply);
    let document: Object = serde_json::from_slice(&reply).ok()?;
    for kind in RULES.iter().map(|rule| &rule.item) {
        if let Some(list) = document.get(kind.list) {
            let list: Vec<&RawValue> = serde_json::from_str(list.get()).ok()?;
            return list.into_iter().map(|item| kind.parse(item)).collect();
        }
        if let Some(item) = document.get(kind.object) {
            return Some(vec![kind.parse(item)?]);
        }
    }
    None
}

/// Returns whether `reply` could be about items. It is false for Keystone's public documents, and
/// for the replies of its middleware.
pub fn may_hold_items(reply: &[u8]) -> bool {
    let reply = standardize(reply);
    let Ok(document) = serde_json::from_slice::<Object>(&reply) else {
        return reply.trim_ascii_start().starts_with(b"{");
    };
    let kinds = RULES.iter().map(|rule| &rule.item);
    let mut keys = kinds.flat_map(|kind| kind.parts.iter().chain([&kind.object, &kind.list]));
    keys.any(|key| document.contains_key(*key))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_reply_of_another_kind_is_known_to_hold_no_item() {
        for reply in [r#"{"roles": []}"#, r#"{"credentials": [{}]}"#, r#"{"x": "#] {
            assert!(may_hold_items(reply.as_bytes()), "{reply}");
        }
        for reply in ["", "OK", "<html>", r#"{"version": {"trust": 1}}"#] {
            assert!(!may_hold_items(reply.as_bytes()), "{reply}");
        }
    }

    #[test]
    fn a_reply_gives_the_owners_of_all_of_its_items_or_of_none() {
        let trust =
            |from, to| json!({"trustor_user_id": from, "trustee_user_id": to, "user_id": 1});
        let key = |user| json!({"user_id": user, "blob": {"user_id": "decoy"}});
        for (reply, expected) in [
            (
                json!({"trusts": [trust("a", "b"), trust("d", "c")]}),
                json!([["a", "b"], ["d", "c"]]),
            ),
            (json!({"trust": trust("a", "a")}), json!([["a", "a"]])),
            (
                json!({"credentials": [key("a"), key("b")], "links": {}}),
                json!([["a"], ["b"]]),
            ),
            (json!({"credential": key("a")}), json!([["a"]])),
            (json!({"credentials": []}), json!([])),
            (json!({"credentials": [key("a"), {}]}), json!(null)),
            (json!({"roles": []}), json!(null)),
            (json!("<html>"), json!(null)),
        ] {
            let items = items_in(reply.to_string().as_bytes());
            let found = items.map(|items| Vec::from_iter(items.into_iter().map(|it| it.owners)));
            assert_eq!(json!(found), expected, "{reply}");
        }
    }
}
