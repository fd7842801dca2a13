//! In audit mode the gateway decides and logs as usual, and changes nothing.

use crate::support::*;

const AUDIT: &str = "policy.mode = 'audit'";

#[test]
fn what_would_be_denied_is_forwarded_and_logged() {
    let (gateway, keystone) = start(AUDIT);
    let as_admin = |target: &str| Request::get(target).token("admin");
    for (request, reason) in [
        (as_admin(&as_trustor("alice")), "foreign_filter"),
        (as_admin(LIST), "unfiltered"),
        (as_admin("/v3/./OS-TRUST/trusts"), "ambiguous_target"),
        (Request::get(LIST), "token_missing"),
        (Request::get(LIST).token("nonsense"), "token_invalid"),
    ] {
        let direct = keystone.cloud().answer(&request);
        let reply = gateway.send(request);
        assert_forwarded(&reply, direct.status);
        assert_eq!(reply.body, direct.body);
        gateway.logged(json!({"decision": "would_deny", "reason": reason}));
    }
    assert_eq!(gateway.metric("decisions_total outcome=\"would_deny\""), 5);
}

#[test]
fn the_event_says_whose_trusts_were_shown_to_whom() {
    let (gateway, _keystone) = start(AUDIT);
    gateway.get(&as_trustor("alice"), "admin");
    let event = gateway.logged(json!({"caller": "admin", "outcome": "shown"}));
    assert_eq!(event["shown"], json!(["alice", "bob"]));
    assert_eq!(event["items"], json!(["alice-to-bob"]));
}

#[test]
fn a_request_keeps_its_spelling_and_its_body() {
    let (gateway, keystone) = start(&format!("{AUDIT}\npolicy.unfiltered = 'own'"));
    for target in [
        "//v3/OS-TRUST/trusts?trustor%5Fuser_id=b%6Fb",
        "/v3/OS-TRUST/trusts/",
    ] {
        let request = Request::get(target).header("X-Storage-Token", "bob");
        gateway.send(request.body("body"));
        let sent = keystone.received(Route::Other).pop().unwrap();
        assert_eq!((&*sent.target, &*sent.body), (target, &b"body"[..]));
        assert_eq!(sent.headers.all("X-Auth-Token"), ["bob"]);
        assert_eq!(sent.headers.get("X-Storage-Token"), None);
    }
    gateway.logged(json!({"decision": "would_merge"}));
}

#[test]
fn of_two_tokens_only_the_one_that_the_event_names_is_sent() {
    let (gateway, keystone) = start(AUDIT);
    gateway.send(Request::get(LIST).token("alice").token("admin"));
    gateway.logged(json!({"reason": "token_repeated", "caller": "alice"}));
    let sent = keystone.received(Route::List).remove(0);
    assert_eq!(sent.headers.all("X-Auth-Token"), ["alice"]);
}

#[test]
fn a_failed_introspection_fails_no_request() {
    let (gateway, keystone) = start(AUDIT);
    keystone.on(Route::Validation, |_, _| error(500, "Broken."));
    assert_forwarded(&gateway.get(&as_trustor("alice"), "alice"), 200);
    gateway.logged(json!({"decision": "would_deny", "reason": "introspection_failed"}));
}
