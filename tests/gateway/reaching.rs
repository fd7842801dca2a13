//! The Unix socket and `keystone.headers`. `tests/backends/test_reaching.py` has the real servers.

use crate::support::*;

#[test]
fn the_configured_headers_go_on_the_gateways_own_requests_alone() {
    let (gateway, keystone) = start(&format!(
        "{SERVICE_ACCOUNT}\n\
         keystone.headers = {{ Host = 'own.example', X-Key = 'hush', X-Forwarded-Proto = 'https' }}"
    ));
    assert_forwarded(&gateway.get(&as_trustor("alice"), "alice"), 200);
    for (route, expected) in [
        (
            Route::Login,
            [Some("own.example"), Some("hush"), Some("https")],
        ),
        (
            Route::Validation,
            [Some("own.example"), Some("hush"), Some("https")],
        ),
        (
            Route::Health,
            [Some("own.example"), Some("hush"), Some("probe")],
        ),
        (Route::List, [Some("id.example"), None, Some("http")]),
    ] {
        let sent = keystone.received(route).remove(0).headers;
        let values = ["Host", "X-Key", "X-Forwarded-Proto"].map(|name| sent.get(name));
        assert_eq!(values, expected, "{route:?}");
    }
    assert!(!json!(gateway.lines(json!({}))).to_string().contains("hush"));
}

#[test]
fn a_forbidden_or_broken_header_is_an_error_that_does_not_show_its_value() {
    for (entry, problem) in [
        ("X-Auth-Token = 'hush'", "x-auth-token is a token header"),
        ("x_storage_token = 'hush'", "is a token header"),
        ("X-Subject-Token = 'hush'", "is a token header"),
        ("Content-Length = 'hush'", "is a framing header"),
        ("Connection = 'hush'", "is a hop-by-hop header"),
        ("'X-Key: hush' = ''", "name is not valid"),
        ("X-Key = \"hush\\nHost: other\"", "on one line"),
        ("X-Key = ['hush']", "quoted strings"),
        ("Host = 'hush', host = 'hush'", "host is set twice"),
    ] {
        let settings = format!("keystone.urls = ['http://k']\nkeystone.headers = {{ {entry} }}");
        let findings = check(&settings, &["--offline"]);
        assert!(
            findings.contains(problem) && !findings.contains("hush"),
            "{findings}"
        );
    }
}

#[test]
fn an_introspection_names_the_client_that_caused_it() {
    let (gateway, keystone) = start(BEHIND_A_PROXY);
    gateway.send(
        Request::get(LIST)
            .token("alice")
            .header("X-Forwarded-For", "192.0.2.7"),
    );
    let sent = keystone.received(Route::Validation).remove(0).headers;
    assert_eq!(sent.all("X-Forwarded-For"), ["192.0.2.7"]);
}

#[test]
fn check_says_what_is_wrong_with_a_sockets_path() {
    for (url, problem) in [
        ("unix:api.sock", "absolute path"),
        ("unix:/api.sock:identity", "absolute path"),
        (&format!("unix:/{}", "x".repeat(107)), "at most 107 bytes"),
        (
            "unix:///nowhere/api.sock:/identity/v3",
            "unix:/nowhere/api.sock:/identity: cannot connect: there is no such socket",
        ),
    ] {
        let findings = check(&format!("keystone.urls = ['{url}']"), &[]);
        assert!(findings.contains(problem), "{findings}");
    }
}

#[test]
fn a_socket_can_be_mixed_with_other_urls() {
    for balance in ["least-requests", "source"] {
        let keystone = Keystone::start();
        let urls = ["unix:/nowhere/api.sock".into(), keystone.url()];
        let gateway = Gateway::start(&urls, &format!("keystone.balance = '{balance}'"));
        assert_forwarded(&gateway.get(&as_trustor("alice"), "alice"), 200);
        gateway.logged(json!({"message": "backend is unhealthy", "backend": urls[0]}));
    }
}

#[test]
fn check_notes_a_config_with_only_some_of_the_rules_that_an_investigation_needs() {
    let findings = |rules: &str| {
        check(
            &format!("keystone.urls = ['http://k']\n{rules}"),
            &["--offline"],
        )
    };
    assert!(!findings("").contains("investigation"));
    let two = findings("policy.changes.mode = 'audit'\npolicy.logins.mode = 'audit'");
    assert!(two.contains("events of policy.credentials and policy.takeover."));
}
