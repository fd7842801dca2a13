use std::time::UNIX_EPOCH;

use serde_json::json;

use super::*;

#[test]
fn a_full_reply_gives_every_detail() {
    let body = json!({"token": {
        "catalog": [{"user": {"id": "decoy"}}],
        "user": {"id": "me", "name": "Me", "domain": {"name": "Here"}},
        "roles": [{"id": "1", "name": "Reader"}],
        "system": {"all": true},
        "audit_ids": ["own", "parent"],
        "issued_at": "1970-01-01T00:00:10.000000Z",
        "expires_at": "1970-01-01T01:00:10.000000Z",
        "OS-TRUST:trust": {"id": "t", "impersonation": true, "trustee_user": {"id": "other"}},
    }});
    let details = TokenDetails::parse(body.to_string().as_bytes()).unwrap();
    let expected = Identity {
        domain_id: None,
        user_id: "me".into(),
        name: Some("Me@Here".into()),
        trust: details.identity.trust.clone(),
        roles: [Role::from("reader".to_owned())].into(),
        is_system_scoped: true,
        audit_id: Some("own".into()),
        expires_at: Some(UNIX_EPOCH + Duration::from_secs(3610)),
    };
    assert_eq!(details.identity, expected);
    assert_eq!(details.lifetime, Some(Duration::from_secs(3600)));
    assert_eq!(details.audit_chain_id.as_deref(), Some("parent"));
    assert_eq!(details.scope(), "system");
    assert_eq!(details.identity.actor(), Some("other"));
    assert_eq!(details.identity.trust_id(), Some("t"));
}

#[test]
fn a_bare_reply_grants_nothing_but_its_user() {
    let body = br#"{"token": {"user": {"id": "me"}, "system": {}, "expires_at": "soon"}}"#;
    let details = TokenDetails::parse(body).unwrap();
    assert_eq!(
        details.identity,
        Identity {
            user_id: "me".into(),
            ..Identity::default()
        }
    );
}

#[test]
fn a_reply_without_exactly_one_user_is_unreadable() {
    for body in [
        "",
        "<html>",
        "{}",
        r#"[{"user": {"id": "a"}}]"#,
        r#"{"token": {"user": ["a"]}}"#,
        r#"{"token": {"user": {"id": "a"}, "system": [true]}}"#,
        r#"{"token": {"user": {}}}"#,
        r#"{"token": {"user": {"id": ""}}}"#,
        r#"{"token": {"user": {"id": null}}}"#,
        r#"{"token": {"user": {"id": 7}}}"#,
        r#"{"token": {"user": {"id": "a", "id": "b"}}}"#,
        r#"{"token": {"user": {"id": "a"}}"#,
        r#"{"token": {"user": {"id": "a"}}} x"#,
    ] {
        assert!(TokenDetails::parse(body.as_bytes()).is_none(), "{body}");
    }
}

#[test]
fn deep_nesting_in_a_skipped_field_does_not_overflow_the_stack() {
    let (open, close) = ("[".repeat(400_000), "]".repeat(400_000));
    let body = format!(r#"{{"token": {{"catalog": {open}{close}, "user": {{"id": "me"}}}}}}"#);
    assert_eq!(
        TokenDetails::parse(body.as_bytes())
            .unwrap()
            .identity
            .user_id,
        "me"
    );
}
