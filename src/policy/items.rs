//! Extraction of item owners from Keystone's replies. An item is a trust or a credential.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

/// The ids of one item's owners: a credential's user, or a trust's trustor and trustee.
pub type Owners = Vec<String>;

/// The JSON keys under which a reply has an item and its owners.
pub struct ItemKind {
    pub object: &'static str,
    pub owner_fields: &'static [&'static str],
}

/// The id and the owners of one item.
pub struct Item {
    /// The item's id. In the EC2 API a key has none, and this is its access key.
    pub id: Option<String>,
    /// A user's domain.
    pub domain_id: Option<String>,
    /// A credential's `type`.
    pub item_type: Option<String>,
    pub owners: Owners,
}

impl ItemKind {
    /// Parses a reply that holds one item. Returns `None` if any owner is missing.
    pub fn read(&self, reply: &[u8]) -> Option<Item> {
        type Object<'a> = BTreeMap<String, &'a RawValue>;
        let document: Object = serde_json::from_slice(reply).ok()?;
        let item: Object = serde_json::from_str(document.get(self.object)?.get()).ok()?;
        let text = |field: &str| serde_json::from_str::<String>(item.get(field)?.get()).ok();

        let mut owners = Vec::new();
        for field in self.owner_fields {
            owners.push(text(field).filter(|id| !id.is_empty())?);
        }
        Some(Item {
            id: text("id").or_else(|| text("access")),
            domain_id: text("domain_id"),
            item_type: text("type"),
            owners,
        })
    }
}

/// A reply with items of any kind. An ambiguous target can reach another rule's route.
#[derive(Deserialize)]
struct AnyItems {
    trust: Option<Trust>,
    trusts: Option<Vec<Trust>>,
    credential: Option<Credential>,
    credentials: Option<Vec<Credential>>,
}

#[derive(Deserialize)]
struct Trust {
    trustor_user_id: String,
    trustee_user_id: String,
}

#[derive(Deserialize)]
struct Credential {
    user_id: String,
}

/// Returns the owners of each trust and credential in `reply`, or `None` if it cannot be parsed.
pub fn owners_of_each(reply: &[u8]) -> Option<Vec<Owners>> {
    let reply: AnyItems = serde_json::from_slice(reply).ok()?;
    let trusts = reply.trusts.or(reply.trust.map(|one| vec![one]));
    let credentials = reply.credentials.or(reply.credential.map(|one| vec![one]));
    if trusts.is_none() && credentials.is_none() {
        return None;
    }
    let mut items = Vec::new();
    for trust in trusts.unwrap_or_default() {
        items.push(vec![trust.trustor_user_id, trust.trustee_user_id]);
    }
    for credential in credentials.unwrap_or_default() {
        items.push(vec![credential.user_id]);
    }
    Some(items)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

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
            let found = owners_of_each(reply.to_string().as_bytes());
            assert_eq!(json!(found), expected, "{reply}");
        }
    }
}
