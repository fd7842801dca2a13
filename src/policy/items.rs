//! Reads from Keystone's replies whose items they hold.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::value::RawValue;

/// The object in a reply for one item, and its fields that name the owners.
pub struct Item(pub &'static str, pub &'static [&'static str]);

impl Item {
    /// `None` if any owner cannot be read.
    pub fn owners_in(&self, reply: &[u8]) -> Option<Vec<String>> {
        type Object<'a> = BTreeMap<String, &'a RawValue>;
        let item: Object = serde_json::from_slice(reply).ok()?;
        let item: Object = serde_json::from_str(item.get(self.0)?.get()).ok()?;
        let owner = |field: &&str| serde_json::from_str::<String>(item.get(*field)?.get()).ok();
        let owners = self
            .1
            .iter()
            .map(|field| owner(field).filter(|id| !id.is_empty()));
        owners.collect()
    }
}

/// It goes by the reply alone, since an odd target may have led to any of these.
#[derive(Deserialize)]
struct Holdings {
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

/// The owners of the items in `reply` that are not `caller`'s, or `None` if that cannot be told.
pub fn shown_in(reply: &[u8], caller: Option<&str>) -> Option<BTreeSet<String>> {
    let reply: Holdings = serde_json::from_slice(reply).ok()?;
    let trusts = reply.trusts.or(reply.trust.map(|one| vec![one]));
    let credentials = reply.credentials.or(reply.credential.map(|one| vec![one]));
    if trusts.is_none() && credentials.is_none() {
        return None;
    }
    let parties = trusts
        .into_iter()
        .flatten()
        .map(|trust| vec![trust.trustor_user_id, trust.trustee_user_id]);
    let users = credentials
        .into_iter()
        .flatten()
        .map(|credential| vec![credential.user_id]);
    Some(
        parties
            .chain(users)
            .flat_map(|owners| others(owners, caller))
            .collect(),
    )
}

/// One item's owners, unless `caller` is among them.
pub fn others(owners: Vec<String>, caller: Option<&str>) -> Vec<String> {
    let is_own = owners.iter().any(|owner| Some(owner.as_str()) == caller);
    if is_own { Vec::new() } else { owners }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn shown_are_the_owners_of_what_the_caller_has_no_part_in() {
        let trust =
            |from, to| json!({"trustor_user_id": from, "trustee_user_id": to, "user_id": 1});
        let key = |user| json!({"user_id": user, "blob": {"user_id": "decoy"}});
        for (reply, expected) in [
            (
                json!({"trusts": [trust("a", "me"), trust("me", "b"), trust("d", "c")]}),
                Some("c d"),
            ),
            (json!({"trust": trust("a", "a")}), Some("a")),
            (
                json!({"credentials": [key("me"), key("a"), key("a")], "links": {}}),
                Some("a"),
            ),
            (json!({"credential": key("me")}), Some("")),
            (json!({"credentials": []}), Some("")),
            (json!({"credentials": [key("a"), {}]}), None),
            (json!({"roles": []}), None),
            (json!("<html>"), None),
        ] {
            let shown = shown_in(reply.to_string().as_bytes(), Some("me"));
            let shown = shown.map(|users| Vec::from_iter(users).join(" "));
            assert_eq!(shown.as_deref(), expected, "{reply}");
        }
    }
}
