//! What each optional rule allows and denies. The tests in `tests/rules` have the details, because
//! those rest on Keystone's behaviour.

use crate::support::*;

fn change_of(user: &str, fields: Value) -> Request {
    let request = Request::new("PATCH", &format!("/v3/users/{user}"));
    request.token("admin").body(json!({"user": fields}))
}

#[test]
fn single_trust_shows_a_trust_to_its_two_parties_alone() {
    let (gateway, keystone) = start("policy.single_trust.mode = 'enforce'");
    let read_as = |token| gateway.get(&format!("{LIST}/alice-to-bob"), token);
    assert_forwarded(&read_as("alice"), 200);
    assert_forwarded(&read_as("bob"), 200);
    assert_rejected(&read_as("admin"), 403);
    assert_forwarded(&read_as("carol"), 403);
    always(&keystone, Route::Other, error(400, "Bad id."));
    assert_forwarded(&read_as("admin"), 400);
}

#[test]
fn credentials_shows_a_secret_to_its_owner_alone() {
    let (gateway, _keystone) = start("policy.credentials.mode = 'enforce'");
    assert_forwarded(&gateway.get("/v3/credentials/alice-seed", "alice"), 200);
    assert_rejected(&gateway.get("/v3/credentials/alice-seed", "admin"), 403);
    assert_rejected(&gateway.get("/v3/credentials?user_id=alice", "admin"), 403);
    let narrowed = gateway.get("/v3/credentials", "admin");
    assert_eq!(narrowed.json()["credentials"], json!([]));
}

#[test]
fn an_item_whose_owner_cannot_be_read_is_withheld() {
    let (gateway, keystone) = start("policy.credentials.mode = 'enforce'");
    let without_owner = json!({"credential": {"blob": "SEED"}}).to_string();
    keystone.on(Route::Other, move |_, usual| usual.body(&*without_owner));
    assert_rejected(&gateway.get("/v3/credentials/alice-seed", "admin"), 503);
}

#[test]
fn takeover_lets_an_admin_edit_a_user_but_not_set_their_password() {
    let (gateway, keystone) = start("policy.takeover.mode = 'enforce'");
    let password = json!({"password": "new"});
    assert_rejected(&gateway.send(change_of("alice", password.clone())), 403);
    assert!(keystone.received(Route::Other).is_empty());

    assert_forwarded(&gateway.send(change_of("admin", password)), 200);
    let email = json!({"email": "alice@example.org"});
    assert_forwarded(&gateway.send(change_of("alice", email)), 200);
}

#[test]
fn changes_records_a_write_before_and_after_it_is_sent() {
    let (gateway, _keystone) = start("policy.changes.mode = 'audit'");
    assert_forwarded(&gateway.get("/v3/users/alice", "admin"), 200);
    let change = change_of("alice", json!({"enabled": false}));
    assert_forwarded(&gateway.send(change), 200);

    let events = gateway.lines(json!({"rule": "changes", "caller": "admin", "owner": "alice"}));
    let messages = Vec::from_iter(events.iter().map(|event| &event["message"]));
    assert_eq!(messages, ["write started", "request"]);
    assert_eq!(events[1]["outcome"], "changed");
}

#[test]
fn logins_records_each_token_that_is_issued() {
    let (gateway, _keystone) = start("policy.logins.mode = 'audit'");
    let failed = gateway.send(Request::new("POST", TOKENS).body(login_body("nobody")));
    assert_forwarded(&failed, 401);
    gateway.log_in("alice");
    gateway.logged(json!({"outcome": "login", "caller": "alice"}));
    assert_eq!(gateway.lines(json!({"rule": "logins"})).len(), 1);
}

#[test]
fn a_recorded_write_is_sent_with_the_one_token_that_its_event_names() {
    let (gateway, keystone) = start("policy.changes.mode = 'audit'");
    let write = Request::new("DELETE", "/v3/regions/one");
    gateway.send(
        write
            .token("alice")
            .token("admin")
            .header("X_Auth_Token", "admin"),
    );
    gateway.logged(json!({"message": "write started", "caller": "alice"}));
    let sent = keystone.received(Route::Other).remove(0).headers;
    assert_eq!(sent.all("X-Auth-Token"), ["alice"]);
    assert_eq!(sent.get("X_Auth_Token"), None);
}

#[test]
fn a_reply_that_the_audit_log_reads_is_asked_for_uncompressed() {
    let (gateway, keystone) = start("policy.exempt_user_ids = ['admin']");
    gateway.send(
        Request::get(LIST)
            .token("admin")
            .header("Accept-Encoding", "gzip"),
    );
    let sent = keystone.received(Route::List).remove(0).headers;
    assert_eq!(sent.all("Accept-Encoding"), ["identity"]);
}

#[test]
fn a_credential_that_changes_owners_during_a_write_is_withheld() {
    let (gateway, keystone) = start("policy.credentials.mode = 'enforce'");
    let write = Request::new("PATCH", "/v3/credentials/alice-seed").token("alice");
    let write = write.body(json!({"credential": {"blob": "NEW"}}));
    for (reply, status) in [
        (
            json!({"credential": {"id": "alice-seed", "user_id": "alice"}}),
            200,
        ),
        (
            json!({"credential": {"id": "alice-seed", "user_id": "bob"}}),
            403,
        ),
        (json!({"credential": {"blob": "whose?"}}), 502),
    ] {
        keystone.on(Route::Other, move |request, usual| match &*request.method {
            "PATCH" => Response::new(200, &reply),
            _ => usual,
        });
        assert_eq!(gateway.send(write.clone()).status, status);
    }
}
