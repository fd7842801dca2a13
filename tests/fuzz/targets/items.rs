//! The items and owners in a reply are those that a general JSON parser finds.
#![no_main]

use serde_json::Value;
use trustgate::harness::{Created, created_in, items_in, may_hold_items, python_json};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let items = items_in(body);
    let created = created_in(body);
    assert!(items.is_none() || may_hold_items(body));
    // This fails on some values, such as 1e999, in fields that the gateway skips.
    let Ok(json) = serde_json::from_slice::<Value>(&python_json::standardize(body)) else {
        return;
    };
    if let Some(Created::One(item)) = created
        && let Some(id) = item.id
    {
        let item = json.as_object().unwrap().values().next().unwrap();
        assert!(item["id"] == id || item["access"] == id);
    }
    let has_trusts = json.get("trusts").or(json.get("trust")).is_some();
    if let (Some(items), Some(list), false) = (items, json["credentials"].as_array(), has_trusts) {
        let expected = list.iter().map(|item| item["user_id"].as_str().unwrap());
        assert!(items.iter().map(|item| &item.owners[0]).eq(expected));
    }
});
