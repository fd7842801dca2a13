use serde_json::json;

use super::*;

fn with_blob(kind: &str, blob: &str) -> Vec<u8> {
    let body = json!({"credential": {"user_id": "me", "type": kind, "blob": blob}});
    body.to_string().into_bytes()
}

#[test]
fn a_credentials_user_is_found_under_every_spelling_of_its_key() {
    for key in ["user_id", "user-id", "user:id", r"user\u005fid"] {
        let body = format!(r#" {{"x": 1, "credential": {{"{key}": "\u0061"}}}} "#);
        assert_eq!(
            new_credential(body.as_bytes()).unwrap().user_id.unwrap(),
            "a"
        );
    }
}

#[test]
fn what_python_could_read_otherwise_is_refused() {
    let plain = r#"{"credential": {"user_id": "me"}}"#;
    let utf16: Vec<_> = plain.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let many: String = (0..MAX_KEYS)
        .map(|key| format!(r#""{key}": 1, "#))
        .collect();
    let texts = [
        "",
        "[]",
        r#"{"credential": [{"user_id": "me"}]}"#,
        r#"{"credential": {"user_id": ["me"]}}"#,
        r#"{"credential": {"user_id": "me", "user_id": "you"}}"#,
        r#"{"credential": {"user_id": "me", "user-id": "you"}}"#,
        r#"{"credential": {"user:id": "you", "user\u005fid": "me"}}"#,
        r#"{"credential": {"user_id": "me"}, "credential": {"user_id": "you"}}"#,
        r#"{"credential": {"user_id": "me", "x": NaN}}"#,
        r#"{"credential": {"user_id": "me", "\ud800": 1}}"#,
        r#"{"credential": {"user_id": "me", "blob": {"trust_id": "t"}}}"#,
        &format!("\u{feff}{plain}"),
        &format!("{plain}{plain}"),
        &format!(r#"{{"credential": {{{many}"user_id": "me"}}}}"#),
    ];
    for body in texts.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        let found = (new_credential(body), changed_credential(body));
        assert_eq!(found, (None, None), "{}", body.escape_ascii());
    }
    assert_eq!(new_credential(br#"{"credential": {}}"#), None);
}

#[test]
fn an_ec2_blob_names_one_trust_or_none() {
    let trust = |kind, blob| Some(new_credential(&with_blob(kind, blob))?.trust);
    assert_eq!(
        trust("EC2", r#" {"trust\u005fid": "t"}"#),
        Some(BlobTrust::Id("t".into()))
    );
    for blob in [r#"{"trust_id": null}"#, r#"{"trust_id": ""}"#, "{}", "SEED"] {
        assert_eq!(trust("ec2", blob), Some(BlobTrust::None), "{blob}");
    }
    for blob in [
        r#"{"trust_id": null, "trust_id": "t"}"#,
        r#"{"trust_id": "t", "x": NaN}"#,
        r#"{"trust_id": ["t"]}"#,
        r#"{"\u0074rust_id": "t", "x": NaN}"#,
    ] {
        assert_eq!(trust("ec2", blob), None, "{blob}");
        assert_eq!(trust("cert", blob), Some(BlobTrust::None), "{blob}");
        let changed = changed_credential(&with_blob("cert", blob)).unwrap();
        assert_eq!(changed.trust, BlobTrust::Unreadable);
    }
}

#[test]
fn a_change_to_a_user_is_named_by_its_gravest_key() {
    for (user, kind) in [
        (json!({}), ChangeKind::Profile),
        (
            json!({"enabled": false, "email": "e", "description": null, "default_project_id": "p"}),
            ChangeKind::Profile,
        ),
        (
            json!({"email": "e", "name": "n", "password": null}),
            ChangeKind::Password,
        ),
        (json!({"options": {}}), ChangeKind::Options),
        (
            json!({"options": {"lock_password": false}}),
            ChangeKind::Profile,
        ),
        (
            json!({"options": {"lock_password": true, "multi_factor_auth_enabled": false}}),
            ChangeKind::Options,
        ),
        (json!({"federated": []}), ChangeKind::Federated),
        (json!({"name": "n"}), ChangeKind::Name),
        (json!({"Email": "e"}), ChangeKind::Attribute),
        (json!({"extra": {"password": "p"}}), ChangeKind::Attribute),
    ] {
        let body = json!({"user": user}).to_string();
        assert_eq!(changed_user(body.as_bytes()).unwrap().kind, kind, "{body}");
    }
}

#[test]
fn a_blob_that_only_starts_like_json_names_no_trust() {
    for blob in [
        "{SSHA}abc",
        " {CRYPT}$6$x",
        "{",
        r#"{"x": NaN}"#,
        r#"{"x": 1, "x": 2}"#,
    ] {
        let changed = changed_credential(&with_blob("cert", blob)).unwrap();
        assert_eq!(changed.trust, BlobTrust::None, "{blob}");
    }
}

#[test]
fn an_application_credential_names_one_user_or_none() {
    let user = |fields: &str| {
        let body = format!(r#"{{"application_credential": {{{fields}}}}}"#);
        new_application_credential(body.as_bytes()).map(|write| write.user_id)
    };
    assert_eq!(user(r#""name": "n""#), Some(None));
    for key in ["user_id", "user-id", "user:id"] {
        assert_eq!(
            user(&format!(r#""{key}": "you""#)),
            Some(Some("you".into()))
        );
    }
    assert_eq!(user(r#""user_id": "me", "user-id": "you""#), None);
    assert_eq!(user(r#""user_id": ["you"]"#), None);
}

#[test]
fn the_key_that_holds_the_object_has_one_spelling() {
    let read = |key: &str| new_application_credential(format!(r#"{{"{key}": {{}}}}"#).as_bytes());
    assert!(read("application_credential").is_some());
    assert_eq!(read("application-credential"), None);
    assert_eq!(read("application:credential"), None);
}

#[test]
fn an_access_key_is_taken_only_where_keystone_would_take_it() {
    for (body, expected) in [
        (r#"{"ec2Credentials": {"access": "a"}}"#, Some("a")),
        (
            r#"{"credential": {"access": "b"}, "credentials": {"access": "a"}}"#,
            Some("a"),
        ),
        (
            r#"{"credentials": null, "credential": {"access": "a"}}"#,
            Some("a"),
        ),
        (
            r#"{"credentials": { }, "credential": 0.0, "ec2Credentials": {"access": "a"}}"#,
            Some("a"),
        ),
        (
            r#"{"credentials": [1], "credential": {"access": "a"}}"#,
            None,
        ),
        (
            r#"{"credentials": {"access": "decoy", "access": "a"}}"#,
            None,
        ),
    ] {
        assert_eq!(
            ec2_access_key(body.as_bytes()).as_deref(),
            expected,
            "{body}"
        );
    }
}

#[test]
fn only_a_name_and_a_domain_can_be_repeated() {
    for (user, is_repeated) in [
        (
            json!({"name": "n", "email": "e", "options": {"lock_password": true}}),
            true,
        ),
        (json!({"domain_id": "d", "description": "d"}), true),
        (json!({"email": "e"}), false),
        (json!({"name": "n", "password": "p"}), false),
        (json!({"name": "n", "domain_id": null}), false),
        (json!({"name": ["n"]}), false),
    ] {
        let body = json!({"user": user}).to_string();
        let write = changed_user(body.as_bytes()).unwrap();
        assert_eq!(write.repeated.is_some(), is_repeated, "{body}");
    }
}
