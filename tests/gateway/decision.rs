//! The decision table of docs/policy.md, row by row.

use crate::support::*;

/// Asserts that the gateway answers `request` itself, and logs and counts `reason`.
#[track_caller]
fn assert_denied(gateway: &Gateway, request: Request, status: u16, reason: &str) {
    let reply = gateway.send(request);
    assert_rejected(&reply, status);
    let request_id = reply.headers.get("x-openstack-request-id");
    assert_eq!(request_id.map(str::len), Some("req-".len() + 36));
    let line = gateway.logged(json!({"request_id": request_id}));
    assert_eq!([&line["decision"], &line["reason"]], ["deny", reason]);
    assert!(gateway.metric(&format!("decisions_total reason=\"{reason}\"")) > 0);
}

fn alices_list() -> Request {
    Request::get(&as_trustor("alice"))
}

#[test]
fn a_list_without_a_token_gets_401() {
    let (gateway, keystone) = start("");
    for request in [
        alices_list(),
        alices_list().token(""),
        alices_list().header("X_Auth_Token", "alice"),
    ] {
        assert_denied(&gateway, request, 401, "token_missing");
    }
    assert_eq!(keystone.calls(), []);
}

#[test]
fn a_401_says_where_to_log_in() {
    let (gateway, _keystone) = start("");
    let reply = gateway.send(Request::get(&format!("/identity{LIST}")));
    let challenge = r#"Keystone uri="http://id.example/identity/v3""#;
    assert_eq!(reply.headers.all("WWW-Authenticate"), [challenge]);
}

#[test]
fn a_repeated_token_gets_401() {
    let (gateway, keystone) = start("");
    let request = alices_list().token("alice").token("alice");
    assert_denied(&gateway, request, 401, "token_repeated");
    assert_eq!(keystone.calls(), []);
}

#[test]
fn an_invalid_token_gets_401() {
    for settings in ["", SERVICE_ACCOUNT] {
        let (gateway, keystone) = start(settings);
        let request = alices_list().token("nonsense");
        assert_denied(&gateway, request, 401, "token_invalid");
        assert!(keystone.received(Route::List).is_empty());
    }
}

#[test]
fn a_token_that_keystone_or_its_web_server_refuses_gets_that_status() {
    let page = |status| Response::new(status, "<h1>Too long</h1>");
    for (answer, status, reason) in [
        (error(403, "Trustee has no roles."), 403, "token_forbidden"),
        (page(400), 400, "token_unreadable"),
        (page(413), 431, "token_too_large"),
        (page(431), 431, "token_too_large"),
    ] {
        let (gateway, keystone) = start("");
        always(&keystone, Route::Validation, answer);
        assert_denied(&gateway, alices_list().token("alice"), status, reason);
    }
}

#[test]
fn a_failed_introspection_gets_503() {
    let (gateway, keystone) = start("");
    keystone.on(Route::Validation, |_, _| error(500, "Broken."));
    let request = alices_list().token("alice");
    assert_denied(&gateway, request, 503, "introspection_failed");
    assert!(keystone.received(Route::List).is_empty());
}

#[test]
fn a_token_that_finds_the_queue_full_gets_503() {
    let (gateway, keystone) = start("keystone.max_introspections = 1");
    let hold = Hold::on(&keystone, Route::Validation);
    let first = gateway.begin(alices_list().token("alice.1"));
    wait_until("the introspection", || !keystone.calls().is_empty());

    let second = alices_list().token("alice.2");
    assert_denied(&gateway, second, 503, "introspection_busy");
    let sharing = gateway.begin(alices_list().token("alice.1"));
    wait_until("all three", || gateway.metric("cache_misses_total") == 3);
    hold.release();
    assert_forwarded(&first.reply(), 200);
    assert_forwarded(&sharing.reply(), 200);
}

#[test]
fn a_token_with_impersonation_is_the_trustor_and_needs_a_service_account() {
    let bobs_list = Request::get(&as_trustor("bob")).token(CAROL_AS_BOB);
    let (gateway, _keystone) = start("");
    assert_denied(&gateway, bobs_list.clone(), 403, "cannot_self_validate");

    let (gateway, _keystone) = start(SERVICE_ACCOUNT);
    assert_eq!(trust_ids(&gateway.send(bobs_list)), ["bob-to-carol"]);
    let carols_list = Request::get(&as_trustee("carol")).token(CAROL_AS_BOB);
    assert_denied(&gateway, carols_list, 403, "foreign_filter");
}

#[test]
fn an_exempt_caller_may_list_anyones_trusts() {
    for (setting, token, reason) in [
        ("exempt_user_ids = ['admin']", "admin", "exempt_user"),
        ("exempt_roles = ['ADMIN']", "admin", "exempt_role"),
        (
            "exempt_system_roles = ['admin']",
            "admin.system",
            "exempt_system_role",
        ),
        (
            "temporary_exemptions = [{ user_id = 'admin', owner_id = '*', rules = ['trust_list'], \
             expires = 2999-01-01T00:00:00Z }]",
            "admin",
            "exempt_temporary",
        ),
    ] {
        let (gateway, _keystone) = start(&format!("policy.{setting}"));
        let reply = gateway.get(&as_trustor("alice"), token);
        assert_eq!(trust_ids(&reply), ["alice-to-bob"]);
        assert_eq!(trust_ids(&gateway.get(LIST, token)).len(), 3);
        gateway.logged(json!({"decision": "exempt", "reason": reason, "caller": "admin"}));
        assert_denied(&gateway, alices_list().token("bob"), 403, "foreign_filter");
    }
}

#[test]
fn an_exempt_system_role_does_not_count_on_a_project() {
    let (gateway, _keystone) = start("policy.exempt_system_roles = ['admin']");
    let request = alices_list().token("admin");
    assert_denied(&gateway, request, 403, "foreign_filter");
}

#[test]
fn a_temporary_exemption_covers_its_owner_until_it_expires() {
    let entry = |owner, year| {
        format!(
            "{{ user_id = 'admin', owner_id = '{owner}', rules = ['trust_list'], \
             expires = {year}-01-01T00:00:00Z }}"
        )
    };
    let entries = [
        entry("alice", 2999),
        entry("bob", 2001),
        entry("service", 2999),
    ];
    let (gateway, _keystone) = start(&format!(
        "{SERVICE_ACCOUNT}\npolicy.temporary_exemptions = [{}]",
        entries.join(", ")
    ));
    let reply = gateway.send(alices_list().token("admin"));
    assert_eq!(trust_ids(&reply), ["alice-to-bob"]);
    for owner in ["bob", "carol", "service"] {
        assert_rejected(&gateway.get(&as_trustor(owner), "admin"), 403);
    }
    assert_rejected(&gateway.get(LIST, "admin"), 403);
}

#[test]
fn a_filter_that_names_anyone_else_gets_403_even_for_an_admin() {
    let (gateway, keystone) = start("");
    for query in [
        "trustor_user_id=alice",
        "trustee_user_id=bob",
        "trustor_user_id=admin&trustee_user_id=carol",
        "trustor_user_id=alice&trustee_user_id=admin",
        "trustor_user_id=admin&trustor_user_id=alice",
        "trustor_user_id=&trustor_user_id=alice",
        "trustor%5Fuser_id=alice",
        "trustor_user_id=ADMIN",
    ] {
        for token in ["admin", "admin.system"] {
            let request = Request::get(&format!("{LIST}?{query}")).token(token);
            assert_denied(&gateway, request, 403, "foreign_filter");
        }
    }
    assert!(keystone.received(Route::List).is_empty());
}

#[test]
fn a_filter_that_names_the_caller_is_forwarded() {
    let (gateway, _keystone) = start("");
    for (query, trust) in [
        ("trustor_user_id=bob", "bob-to-carol"),
        ("trustee_user_id=bob", "alice-to-bob"),
        ("trustor_user_id=bob&trustee_user_id=bob", "bob-to-carol"),
        ("trustor_user_id=&trustee_user_id=bob", "alice-to-bob"),
    ] {
        let reply = gateway.get(&format!("{LIST}?{query}"), "bob");
        assert_eq!(trust_ids(&reply), [trust], "{query}");
    }
    gateway.logged(json!({"decision": "allow", "reason": "own_filter", "outcome": "own"}));
}

#[test]
fn a_list_without_a_filter_gets_403() {
    let (gateway, keystone) = start("");
    for query in [
        "",
        "?trustor_user_id=",
        "?TRUSTOR_USER_ID=admin",
        "?x=1;trustor_user_id=admin",
    ] {
        let request = Request::get(&format!("{LIST}{query}")).token("admin");
        assert_denied(&gateway, request, 403, "unfiltered");
    }
    assert!(keystone.received(Route::List).is_empty());
}

#[test]
fn unfiltered_own_gives_both_of_the_callers_lists() {
    let (gateway, _keystone) = start("policy.unfiltered = 'own'");
    let bobs = gateway.get(LIST, "bob");
    assert_eq!(trust_ids(&bobs), ["bob-to-carol", "alice-to-bob"]);
    assert_eq!(trust_ids(&gateway.get(LIST, "admin")), ["admin-to-carol"]);
    gateway.logged(json!({"decision": "merge", "caller": "admin"}));
}

#[test]
fn unfiltered_forward_leaves_the_decision_to_keystone() {
    let (gateway, _keystone) = start("policy.unfiltered = 'forward'");
    assert_eq!(trust_ids(&gateway.get(LIST, "admin")).len(), 3);
    assert_forwarded(&gateway.get(LIST, "alice"), 403);
    assert_rejected(&gateway.get(&as_trustor("alice"), "admin"), 403);
}

#[test]
fn head_is_decided_as_get_is() {
    let (gateway, _keystone) = start("");
    for (owner, status) in [("admin", 200), ("alice", 403)] {
        let get = gateway.get(&as_trustor(owner), "admin");
        let head = gateway.send(Request::new("HEAD", &as_trustor(owner)).token("admin"));
        assert_eq!(head.status, status);
        let length = get.body.len().to_string();
        assert_eq!(head.headers.all("Content-Length"), [length]);
    }
}

#[test]
fn the_rule_applies_to_http1_over_tls() {
    use std::io::{BufReader, Write};

    let (tls, _keystone) = http2::start("");
    let request = Request::get(&as_trustor("alice")).token("admin");
    let mut stream = tls.connect_with_http1();
    stream.write_all(&request.to_bytes()).unwrap();
    assert_rejected(
        &Response::read(&mut BufReader::new(stream), &request).unwrap(),
        403,
    );
}
