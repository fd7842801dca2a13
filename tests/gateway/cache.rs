//! What the token cache saves Keystone, and when it lets a token go.

use std::thread::sleep;
use std::time::Duration;

use crate::mock::Route::{List, Login, Validation};
use crate::support::*;

/// Returns whether the gateway takes `token` for a valid one. It must not be Bob's.
fn is_accepted(gateway: &Gateway, token: &str) -> bool {
    let status = gateway.get(&as_trustor("bob"), token).status;
    assert!(matches!(status, 401 | 403), "{status}");
    status == 403
}

fn revocation(token: &str) -> Request {
    Request::new("DELETE", TOKENS).header("X-Subject-Token", token)
}

#[test]
fn only_the_first_request_with_a_token_is_introspected() {
    let (gateway, keystone) = start("");
    for _ in 0..2 {
        assert_forwarded(&gateway.get(&as_trustor("alice"), "alice"), 200);
        assert_rejected(&gateway.get(&as_trustor("bob"), "alice"), 403);
    }
    assert_eq!(keystone.calls(), [Validation, List, List]);
    assert_eq!(gateway.metric("cache_hits_total"), 3);
}

#[test]
fn concurrent_requests_with_one_token_share_an_introspection() {
    for (token, status) in [("alice", 403), ("nonsense", 401)] {
        let (gateway, keystone) = start("");
        let hold = Hold::on(&keystone, Validation);
        let request = Request::get(&as_trustor("bob")).token(token);
        let pending: Vec<_> = (0..50).map(|_| gateway.begin(request.clone())).collect();
        wait_until("all requests", || {
            gateway.metric("cache_misses_total") == 50
        });
        hold.release();
        for request in pending {
            assert_rejected(&request.reply(), status);
        }
        assert_eq!(keystone.calls(), [Validation]);
    }
}

#[test]
fn a_login_and_a_list_take_two_calls() {
    let (gateway, keystone) = start("");
    let token = gateway.log_in("alice");
    assert_forwarded(&gateway.get(&as_trustor("alice"), &token), 200);
    assert_rejected(&gateway.get(&as_trustor("bob"), &token), 403);
    assert_eq!(keystone.calls(), [Login, List]);
    gateway.logged(json!({"status": 403, "audit_id": "alice-----------------"}));
}

#[test]
fn learning_from_logins_can_be_turned_off() {
    let (gateway, keystone) = start("cache.learn_from_logins = false");
    assert!(is_accepted(&gateway, &gateway.log_in("alice")));
    assert_eq!(keystone.calls(), [Login, Validation]);
}

#[test]
fn a_large_login_is_learned_and_unchanged_in_any_framing() {
    let catalog = vec!["u".repeat(100); 3000];
    let user = json!({"id": "alice"});
    let expiry = "2999-01-01T00:00:00Z";
    let body = json!({"token": {"catalog": catalog, "user": user, "expires_at": expiry}});
    for framing in [Framing::Length, Framing::Chunked, Framing::Close] {
        let (gateway, keystone) = start("");
        let answer = Response::new(201, &body).header("X-Subject-Token", "new");
        keystone.on(Login, move |_, _| answer.clone().framing(framing));
        assert_eq!(gateway.send(Request::new("POST", TOKENS)).json(), body);
        assert!(is_accepted(&gateway, "new"));
    }
}

#[test]
fn no_other_reply_teaches_the_cache() {
    let (gateway, keystone) = start("");
    let body = r#"{"token": {"user": {"id": "alice"}, "expires_at": "2999-01-01T00:00:00Z"}}"#;
    let issues = |status, body: &str| Response::new(status, body).header("X-Subject-Token", "new");
    let large = body.to_owned() + &" ".repeat(1024 * 1024);
    let login = || Request::new("POST", TOKENS);
    for (request, answer) in [
        (
            login(),
            issues(201, body).header("Content-Encoding", "gzip"),
        ),
        (login(), issues(201, &large)),
        (login(), issues(201, &body[..body.len() - 1])),
        (login(), issues(201, body).header("X-Subject-Token", "new")),
        (login(), issues(200, body)),
        (Request::new("PUT", TOKENS), issues(201, body)),
        (Request::new("POST", "/v3/users"), issues(201, body)),
        (Request::new("POST", "/x/v3/auth/tokens"), issues(201, body)),
    ] {
        let sent = answer.body.clone();
        always(&keystone, Route::of(&request), answer);
        assert_eq!(gateway.send(request).body, sent);
        assert!(!is_accepted(&gateway, "new"));
    }
}

#[test]
fn a_learned_token_with_impersonation_gets_the_answer_of_an_introspected_one() {
    for (settings, status) in [("", 403), (SERVICE_ACCOUNT, 200)] {
        let (gateway, keystone) = start(settings);
        let validation = Request::get(TOKENS)
            .token("service")
            .header("X-Subject-Token", CAROL_AS_BOB);
        let mut login = keystone.cloud().answer(&validation);
        login.status = 201;
        always(&keystone, Login, login);
        let token = gateway.log_in("carol");
        assert_eq!(gateway.get(&as_trustor("bob"), &token).status, status);
        assert_eq!(keystone.calls().contains(&Validation), status == 403);
    }
}

#[test]
fn an_entry_ends_with_its_ttl() {
    let (gateway, keystone) = start("cache.ttl = '50ms'\ncache.negative_ttl = '50ms'");
    for _ in 0..2 {
        assert!(is_accepted(&gateway, "alice"));
        assert!(!is_accepted(&gateway, "nonsense"));
        sleep(Duration::from_millis(100));
    }
    assert_eq!(keystone.calls(), [Validation; 4]);
}

#[test]
fn a_revocation_through_the_gateway_removes_the_token() {
    let (gateway, _keystone) = start("");
    assert!(is_accepted(&gateway, "alice"));
    assert_forwarded(&gateway.send(revocation("alice").token("bob")), 403);
    assert_eq!(gateway.metric("cache_entries"), 1);
    assert_forwarded(&gateway.send(revocation("alice").token("alice")), 204);
    assert!(!is_accepted(&gateway, "alice"));
}

#[test]
fn a_token_that_was_revoked_elsewhere_gets_no_list_and_is_removed() {
    let (gateway, keystone) = start("");
    assert!(is_accepted(&gateway, "alice"));
    keystone.cloud().revoke("alice");
    assert_forwarded(&gateway.get(&as_trustor("alice"), "alice"), 401);
    assert!(!is_accepted(&gateway, "alice"));
}

#[test]
fn an_introspection_in_flight_does_not_undo_a_revocation() {
    let (gateway, keystone) = start("");
    let hold = Hold::on(&keystone, Validation);
    let list = gateway.begin(Request::get(&as_trustor("bob")).token("alice"));
    wait_until("the introspection", || !keystone.calls().is_empty());
    assert_forwarded(&gateway.send(revocation("alice").token("admin")), 204);
    hold.release();
    list.reply();
    assert!(!is_accepted(&gateway, "alice"));
}

#[test]
fn invalid_tokens_do_not_push_valid_ones_out() {
    let (gateway, keystone) = start("cache.max_entries = 20\ncache.negative_ttl = '1h'");
    let accepts_all = || (0..20).all(|n| is_accepted(&gateway, &format!("alice.{n}")));
    assert!(accepts_all());
    assert!(!(0..200).any(|n| is_accepted(&gateway, &format!("nonsense.{n}"))));
    assert_eq!(gateway.metric("cache_entries"), 22);
    assert!(accepts_all());
    assert_eq!(keystone.calls().len(), 220);
}

#[test]
fn a_full_cache_stays_full_and_takes_new_tokens() {
    let (gateway, keystone) = start("cache.max_entries = 20");
    assert!((0..200).all(|n| is_accepted(&gateway, &format!("alice.{n}"))));
    assert_eq!(gateway.metric("cache_entries"), 20);
    assert!(is_accepted(&gateway, "alice.199"));
    assert_eq!(keystone.calls().len(), 200);
}

#[test]
fn a_401_on_an_unguarded_route_removes_nothing() {
    let (gateway, _keystone) = start("");
    assert!(is_accepted(&gateway, "alice"));
    let login = Request::new("POST", TOKENS)
        .token("alice")
        .body(login_body("nobody"));
    assert_forwarded(&gateway.send(login), 401);
    assert_eq!(gateway.metric("cache_entries"), 1);
}

#[test]
fn a_token_that_becomes_valid_again_works_at_once() {
    let (gateway, keystone) = start("");
    keystone.cloud().revoke("alice");
    assert!(!is_accepted(&gateway, "alice"));
    keystone.cloud().revive("alice");
    assert!(is_accepted(&gateway, "alice"));
}

#[test]
fn a_login_at_another_virtual_host_cannot_say_whose_a_token_is() {
    let (gateway, keystone) = start("policy.changes.mode = 'audit'");
    keystone.on(Login, |_, alices| {
        alices
            .without_header("X-Subject-Token")
            .header("X-Subject-Token", "admin")
    });
    let forge = || {
        let login = Request::new("POST", TOKENS).header("Host", "other.example");
        assert_forwarded(&gateway.send(login.body(login_body("alice"))), 201);
    };
    forge();
    assert_rejected(&gateway.get(&as_trustor("alice"), "admin"), 403);
    forge();
    gateway.send(
        Request::new("PATCH", "/v3/users/bob")
            .token("admin")
            .body("{}"),
    );
    assert_eq!(
        gateway.logged(json!({"outcome": "changed"}))["caller"],
        "admin"
    );

    // A web server routes by the target's authority, so that may not differ from `Host`.
    let target = format!("http://other.example{TOKENS}");
    assert_rejected(&gateway.send(Request::new("POST", &target)), 400);
}

#[test]
fn a_revocation_at_any_host_finds_a_learned_token() {
    let (gateway, _keystone) = start("");
    let token = gateway.log_in("alice");
    let request = revocation(&token).token("admin").header("Host", "internal");
    assert_forwarded(&gateway.send(request), 204);
    assert!(!is_accepted(&gateway, &token));
}

#[test]
fn an_exemption_ends_as_soon_as_its_role_is_taken_away() {
    for key in ["exempt_roles", "exempt_system_roles"] {
        let (gateway, keystone) = start(&format!("policy.{key} = ['admin']"));
        assert_forwarded(&gateway.get(LIST, "admin.system"), 200);
        keystone.on(Validation, |_, usual| {
            Response::new(200, usual.text().replace(r#"[{"name":"admin"}]"#, "[]"))
        });
        for _ in 0..2 {
            assert_rejected(&gateway.get(LIST, "admin.system"), 403);
        }
        assert_eq!(keystone.calls(), [Validation, List, Validation]);
    }
}
