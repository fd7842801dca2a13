//! How the gateway asks Keystone about a token, and which answers it believes.

use crate::mock::Route::{List, Login, Validation};
use crate::support::*;

fn alices_list(gateway: &Gateway, token: &str) -> Response {
    gateway.get(&as_trustor("alice"), token)
}

#[test]
fn without_a_service_account_a_token_validates_itself() {
    let (gateway, keystone) = start("");
    assert_forwarded(&alices_list(&gateway, "alice"), 200);
    let headers = keystone.received(Validation).remove(0).headers;
    assert_eq!(headers.all("X-Auth-Token"), ["alice"]);
    assert_eq!(headers.all("X-Subject-Token"), ["alice"]);
}

#[test]
fn the_service_account_logs_in_when_it_is_first_needed_and_only_once() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    assert_eq!(keystone.calls(), []);
    let request = |n| Request::get(&as_trustor("bob")).token(&format!("alice.{n}"));
    let pending: Vec<_> = (0..20).map(|n| gateway.begin(request(n))).collect();
    for request in pending {
        assert_rejected(&request.reply(), 403);
    }
    assert_eq!(keystone.received(Login).len(), 1);
    for validation in keystone.received(Validation) {
        assert_eq!(validation.headers.all("X-Auth-Token"), ["service.login-1"]);
    }
}

#[test]
fn the_service_account_replaces_a_revoked_token() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    assert_forwarded(&alices_list(&gateway, "alice.1"), 200);
    keystone.cloud().revoke("service.login-1");
    assert_forwarded(&alices_list(&gateway, "alice.2"), 200);
    let calls = [Validation, Login, Validation, List];
    assert!(keystone.calls().ends_with(&calls));
}

#[test]
fn only_keystones_own_answer_is_a_verdict_on_a_token() {
    for answer in [
        Response::new(200, "<h1>It works</h1>"),
        Response::new(301, "").header("Location", "https://id.example/"),
        Response::new(401, "").header("WWW-Authenticate", "Basic"),
        Response::new(403, "<h1>Forbidden</h1>"),
        Response::new(404, ""),
        Response::new(404, json!({"itemNotFound": {"code": 404}})),
    ] {
        let (gateway, keystone) = start("");
        always(&keystone, Validation, answer);
        assert_rejected(&alices_list(&gateway, "alice"), 503);
        assert_eq!(gateway.metric("cache_entries"), 0);
    }
}

#[test]
fn an_introspection_that_fails_on_one_backend_goes_to_another() {
    let backends = [Keystone::start(), Keystone::start()];
    backends[0].on(Validation, |_, _| error(500, "Broken."));
    let gateway = Gateway::start(&backends.each_ref().map(Keystone::url), "");
    for number in 0..4 {
        assert_forwarded(&alices_list(&gateway, &format!("alice.{number}")), 200);
    }
    assert!(!backends[0].received(Validation).is_empty());
}

#[test]
fn a_400_is_about_the_token_only_if_its_backend_is_healthy() {
    let (gateway, keystone) = start("keystone.health_interval = '20ms'");
    for route in [Route::Health, Route::Other, Validation] {
        keystone.on(route, |_, _| Response::new(400, "<h1>Use https</h1>"));
    }
    gateway.logged(json!({"message": "backend is unhealthy"}));
    assert_rejected(&alices_list(&gateway, "alice"), 503);
    keystone.restore(Validation);
    assert_forwarded(&alices_list(&gateway, "alice"), 200);
}

#[test]
fn with_keystone_down_a_list_gets_503() {
    let gateway = Gateway::start(&["http://127.0.0.1:1".into()], "");
    assert_rejected(&alices_list(&gateway, "alice"), 503);
    assert_eq!(gateway.admin("/readyz").status, 503);
}

/// Lets Keystone answer 404 to these tokens of the service account, as it does once that account is
/// deleted or its project is disabled.
fn orphan(keystone: &Keystone, prefix: &'static str) {
    keystone.on(Validation, move |request, usual| {
        if request
            .headers
            .get("X-Auth-Token")
            .unwrap()
            .starts_with(prefix)
        {
            return error(404, "Could not find project.");
        }
        usual
    });
}

#[test]
fn a_404_about_the_accounts_own_token_leads_to_a_new_login() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    assert_rejected(&alices_list(&gateway, "nonsense"), 401);
    orphan(&keystone, "service.login-1");
    assert_forwarded(&alices_list(&gateway, "alice"), 200);
    assert_eq!(keystone.received(Login).len(), 2);
}

#[test]
fn if_a_new_login_does_not_help_a_valid_token_gets_503_and_the_log_says_why() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    orphan(&keystone, "service");
    assert_rejected(&alices_list(&gateway, "alice"), 503);
    let detail = "Keystone refuses the service account's own token (status 404)";
    gateway.logged(json!({"status": 503, "detail": detail}));

    keystone.restore(Validation);
    assert_forwarded(&alices_list(&gateway, "alice"), 200);
}

#[test]
fn if_the_accounts_token_cannot_be_tested_a_404_is_no_verdict() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    keystone.on(Validation, |request, usual| {
        match request.headers.get("X-Subject-Token") {
            Some("service.login-1") => error(500, "Broken."),
            _ => usual,
        }
    });
    assert_rejected(&alices_list(&gateway, "nonsense"), 503);
}

#[test]
fn invalid_tokens_share_the_test_of_the_accounts_token() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    let hold = Hold::on(&keystone, Validation);
    let request = |n| Request::get(LIST).token(&format!("nonsense.{n}"));
    let pending = Vec::from_iter((0..30).map(|n| gateway.begin(request(n))));
    wait_until("the introspections", || {
        keystone.received(Validation).len() == 30
    });
    hold.release();
    for request in pending {
        assert_rejected(&request.reply(), 401);
    }
    let tests = keystone.received(Validation).len() - 30;
    assert!((1..15).contains(&tests), "{tests}");
}

#[test]
fn an_error_needs_no_title_to_be_keystones() {
    let (gateway, keystone) = start("");
    let body = json!({"error": {"code": 401, "message": "Unauthorized"}});
    always(&keystone, Validation, Response::new(401, body));
    assert_rejected(&alices_list(&gateway, "nonsense"), 401);
}
