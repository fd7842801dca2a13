//! What an audit event says, and what it must not say.

use crate::mock::Route::{Login, Other};
use crate::support::*;

#[test]
fn a_reply_that_cannot_be_read_is_sensitive_for_whoever_may_see_others_secrets() {
    let (gateway, keystone) =
        start("policy.credentials = { mode = 'audit', exempt_user_ids = ['carol'] }");
    keystone.on(Route::Validation, |request, usual| {
        let mut document = usual.json();
        if request.headers.get("X-Subject-Token") == Some("bob") {
            document["token"]["system"] = json!({"all": true});
        }
        usual.body(document.to_string())
    });
    keystone.on(Other, |_, usual| usual.body("{unreadable"));
    for (caller, sensitive) in [
        ("bob", json!("secret_shown")),
        ("carol", json!("secret_shown")),
        ("alice", Value::Null),
    ] {
        gateway.get("/v3/credentials", caller);
        let event = gateway.logged(json!({"caller": caller, "outcome": "unknown"}));
        assert_eq!(event["sensitive"], sensitive, "{caller}");
    }
}

#[test]
fn a_login_with_a_long_access_key_names_its_credential() {
    let (gateway, keystone) = start("policy.logins.mode = 'audit'");
    let issued = Response::new(200, "{}").header("X-Subject-Token", "alice");
    always(&keystone, Other, issued);
    let body = json!({"credentials": {"access": "a".repeat(65)}});
    gateway.send(Request::new("POST", "/v3/ec2tokens").body(body));
    let sha256 = "635361c48bb9eab14198e76ea8ab7f1a41685d6ad62aa9146d301d4f17eb0ae0";
    gateway.logged(json!({"outcome": "login", "item_id": sha256}));
}

#[test]
fn an_extra_field_does_not_change_the_type_of_a_trust() {
    let (gateway, keystone) = start("policy.single_trust.mode = 'audit'");
    let mut odd = trust("alice", "bob");
    odd["type"] = "ec2".into();
    keystone.on(Other, move |_, usual| {
        usual.body(json!({"trust": odd}).to_string())
    });
    gateway.get(&format!("{LIST}/alice-to-bob"), "admin");
    gateway.logged(json!({"outcome": "shown", "item_type": "trust"}));
}

#[test]
fn the_first_step_of_a_login_with_several_factors_is_no_failed_login() {
    let (gateway, keystone) = start("");
    let log_in = || gateway.send(Request::new("POST", TOKENS).body(login_body("nobody")));
    log_in();
    keystone.on(Login, |_, usual| {
        usual.header("Openstack-Auth-Receipt", "r")
    });
    log_in();
    assert_eq!(gateway.metric("logins_total result=\"failed\""), 1);
}

#[test]
fn a_secret_in_a_target_is_in_no_field() {
    let (gateway, keystone) = start("policy.changes.mode = 'audit'");
    always(&keystone, Other, error(404, "Could not find it."));
    let requests = [
        Request::get("/v3/users#access_token=SECRET"),
        Request::new("DELETE", "/v3/users/alice;password=SECRET"),
        Request::new("CONNECT", "admin:SECRET@host:1"),
        Request::get(&as_trustor("alice;password=SECRET")),
        Request::new("POST", "/v3/endpoints")
            .body(json!({"endpoint": {"url": "https://u:SECRET/x@h"}})),
    ];
    let count = requests.len();
    for request in requests {
        gateway.send(request.token("admin"));
    }
    wait_until("their lines", || {
        gateway.lines(json!({"message": "request"})).len() == count
    });
    let log = Value::from(gateway.lines(json!({}))).to_string();
    assert!(!log.contains("SECRET"), "{log}");
}

#[test]
fn no_part_of_a_csv_cell_becomes_a_formula() {
    let (gateway, keystone) = start("policy.credentials.mode = 'audit'");
    let credential = json!({"credential": {"id": "c", "user_id": "alice", "type": "x;=2+2;"}});
    keystone.on(Other, move |_, usual| usual.body(credential.to_string()));
    gateway.get("/v3/credentials/alice-seed", "admin");
    let csv = gateway.report("events --format csv");
    assert!(csv.contains(",x;'=2+2;,"), "{csv}");
}
