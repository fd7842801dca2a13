//! What the gateway takes from a body is what Keystone would: of a repeated key the last, and in a
//! credential with `-` and `:` as `_`.
#![no_main]

use serde_json::Value;
use trustgate::harness::body::{PROFILE, changed_credential, changed_user, new_credential};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let found = (
        new_credential(body),
        changed_credential(body),
        changed_user(body),
    );
    // This fails on some values, such as 1e999, in fields that the gateway skips.
    let Ok(json) = serde_json::from_slice::<Value>(body) else {
        return;
    };
    if let Some(write) = found.0.as_ref().or(found.1.as_ref()) {
        let fields = json["credential"].as_object().unwrap();
        let mut users =
            (fields.iter()).filter(|(key, _)| key.replace(['-', ':'], "_") == "user_id");
        let user = users.next().and_then(|(_, user)| user.as_str());
        assert_eq!((user, users.next()), (write.user_id.as_deref(), None));

        let blob = json["credential"]["blob"].as_str().unwrap_or_default();
        let blob: Value = serde_json::from_str(blob).unwrap_or_default();
        let kind = json["credential"]["type"].as_str().map(str::to_lowercase);
        if let Some(trust) = blob["trust_id"].as_str().filter(|trust| !trust.is_empty())
            && (found.0.is_none() || kind.as_deref() == Some("ec2"))
        {
            assert!([Some(trust), Some("")].contains(&write.trust_id.as_deref()));
        }
    }
    if let Some(write) = found.2.filter(|write| write.kind == PROFILE) {
        let harmless = [
            "enabled",
            "email",
            "description",
            "default_project_id",
            "id",
        ];
        let mut keys = json["user"].as_object().unwrap().keys();
        assert!(keys.all(|key| harmless.contains(&&*key.replace(['-', ':'], "_"))));
        assert_eq!(json["user"]["id"].as_str(), write.id.as_deref());
    }
});
