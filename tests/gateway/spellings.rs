//! Other spellings of a list. Each is decided as the plain one, or refused if web servers disagree
//! on what it means.

use crate::support::*;

#[test]
fn each_spelling_is_decided_and_then_sent_in_its_canonical_form() {
    let (gateway, keystone) = start("");
    for (method, path, header) in [
        ("GET", "/v3/OS-TRUST/trusts//", "X-Auth-Token"),
        ("GET", "//v3//OS-TRUST//trusts", "X-Auth-Token"),
        ("GET", "/v3/OS%2DTRUST/%74rusts", "X-Auth-Token"),
        ("GET", "/v3%2FOS-TRUST%2ftrusts", "X-Auth-Token"),
        (
            "GET",
            "http://id.example/v3/OS-TRUST/trusts",
            "X-Auth-Token",
        ),
        ("get", LIST, "X-Auth-Token"),
        ("GET", LIST, "X-Storage-Token"),
    ] {
        let list_of = |user| {
            let target = format!("{path}?trustor_user_id={user}");
            gateway.send(Request::new(method, &target).header(header, "admin"))
        };
        assert_rejected(&list_of("alice"), 403);
        assert_eq!(trust_ids(&list_of("admin")), ["admin-to-carol"]);
        let sent = keystone.received(Route::List).pop().unwrap();
        assert_eq!(sent.target, as_trustor("admin"));
    }
}

#[test]
fn the_rule_applies_under_any_prefix() {
    let (gateway, _keystone) = start("");
    for prefix in ["/identity", "/x/v3", "/healthcheck"] {
        assert_rejected(&gateway.get(&format!("{prefix}{LIST}"), "admin"), 403);
    }
}

#[test]
fn an_ambiguous_target_gets_400() {
    let (gateway, keystone) = start("");
    for target in [
        "/v3/./OS-TRUST/trusts",
        "/v3/x/../OS-TRUST/trusts",
        "/v3/OS-TRUST/trusts/%2e",
        "/v3/OS-TRUST/trusts#x",
        "/v3/OS-TRUST/trusts?a#&trustor_user_id=admin",
        "/v3/OS-TRUST/trusts%0A",
        "/v3/OS-TRUST/trusts%",
        "/v3/OS-TRUST/trusts%4",
        "/v3/OS-TRUST/%2574rusts",
        "/v3/OS%252DTRUST/trusts",
        "/v3/OS-TRUST/trusts%3F",
        "/v3/OS-TRUST/trusts%20HTTP/1.1",
        "/v3/OS-TRUST/trusts/%252e",
        "v3/OS-TRUST/trusts",
        "/identityv3/OS-TRUST/trusts",
    ] {
        assert_rejected(&gateway.get(target, "admin"), 400);
    }
    assert_eq!(keystone.calls(), []);
}

#[test]
fn keystone_gets_the_token_that_was_checked_and_no_other() {
    let (gateway, keystone) = start("");
    let request = Request::get(&as_trustor("alice"))
        .token("alice")
        .header("X-Storage-Token", "admin")
        .header("X_Auth_Token", "admin")
        .header("x_storage-token", "admin")
        .header("Connection", "X-Auth-Token");
    assert_forwarded(&gateway.send(request), 200);

    let mut sent = keystone.received(Route::List).remove(0).headers.0;
    sent.retain(|(name, _)| name.to_lowercase().contains("token"));
    assert_eq!(sent, [("X-Auth-Token".into(), "alice".into())]);
}

#[test]
fn the_body_of_a_list_is_not_sent() {
    let (gateway, keystone) = start("");
    let body = json!({"target": {"trust": {"trustor_user_id": "bob"}}});
    let request = Request::get(&as_trustor("alice")).token("alice").body(body);
    assert_forwarded(&gateway.send(request), 200);
    let sent = keystone.received(Route::List).remove(0);
    assert_eq!(sent.headers.get("Content-Length"), None);
}
