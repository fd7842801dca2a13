//! The user is the one that a general JSON parser finds at `token.user.id`.
#![no_main]

use serde_json::Value;
use trustgate::harness::{TokenDetails, python_json};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let Some(TokenDetails { identity, .. }) = TokenDetails::parse(body) else {
        return;
    };
    assert!(!identity.user_id.is_empty());
    // This fails on some values, such as 1e999, in fields that the gateway skips.
    if let Some(json) = python_json::parse::<Value>(body) {
        assert_eq!(json["token"]["user"]["id"], identity.user_id);
        assert_eq!(
            json["token"]["system"]["all"] == true,
            identity.is_system_scoped
        );
    }
});
