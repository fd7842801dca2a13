//! What the gateway takes from a body is what Keystone would: of a repeated key the last, and in a
//! credential with `-` and `:` as `_`.
#![no_main]

use serde_json::Value;
use trustgate::harness::body::{
    BlobTrust, ChangeKind, WriteRequest, changed_credential, changed_user, ec2_access_key,
    new_application_credential, new_credential,
};

const HARMLESS: [&str; 5] = [
    "enabled",
    "email",
    "description",
    "default_project_id",
    "id",
];

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let new = new_credential(body);
    let changed = changed_credential(body);
    let application = new_application_credential(body);
    let user = changed_user(body);
    let access_key = ec2_access_key(body);
    // This fails on some values, such as 1e999, in fields that the gateway skips.
    let Ok(json) = serde_json::from_slice::<Value>(body) else {
        return;
    };

    if let Some(access_key) = access_key {
        let keys = ["credentials", "credential", "ec2Credentials"];
        let signed = keys.iter().find_map(|key| json.get(key)).unwrap();
        assert_eq!(signed["access"], access_key);
    }
    let credential = &json["credential"];
    if let Some(write) = new {
        assert_same_user(&write, credential);
        if credential["type"]
            .as_str()
            .is_some_and(|kind| kind.to_lowercase() == "ec2")
        {
            assert_no_trust_is_missed(&write, credential);
        }
    }
    if let Some(write) = changed {
        assert_same_user(&write, credential);
        assert_no_trust_is_missed(&write, credential);
    }
    if let Some(write) = application {
        assert_same_user(&write, &json["application_credential"]);
    }
    if let Some(write) = user.filter(|write| write.kind == ChangeKind::Profile) {
        let mut keys = json["user"].as_object().unwrap().keys();
        let is_harmless = |key: &String| match key.as_str() {
            "options" => {
                let options = json["user"]["options"].as_object().unwrap();
                options.keys().map(normalized).eq(["lock_password"])
            }
            _ => HARMLESS.contains(&&*normalized(key)),
        };
        assert!(keys.all(is_harmless));
        assert_eq!(json["user"]["id"].as_str(), write.id.as_deref());
    }
});

fn normalized(key: impl AsRef<str>) -> String {
    key.as_ref().replace(['-', ':'], "_")
}

fn assert_same_user(write: &WriteRequest, object: &Value) {
    let fields = object.as_object().unwrap().iter();
    let mut users = fields.filter(|(key, _)| normalized(key) == "user_id");
    let user = users.next().and_then(|(_, user)| user.as_str());
    assert_eq!((user, users.next()), (write.user_id.as_deref(), None));
}

fn assert_no_trust_is_missed(write: &WriteRequest, credential: &Value) {
    let blob = credential["blob"].as_str().unwrap_or_default();
    let blob: Value = serde_json::from_str(blob).unwrap_or_default();
    if let Some(trust) = blob["trust_id"].as_str().filter(|trust| !trust.is_empty()) {
        assert!([BlobTrust::Id(trust.into()), BlobTrust::Unreadable].contains(&write.trust));
    }
}
