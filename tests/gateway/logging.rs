//! What the log says at each level, and about each way in which a list can fail.

use crate::mock::Route::{List, Validation};
use crate::support::*;

fn start_at(level: &str, settings: &str) -> (Gateway, Keystone) {
    let keystone = Keystone::start();
    let gateway = Gateway::start_with(&[("RUST_LOG", level)], &[keystone.url()], settings);
    (gateway, keystone)
}

/// Returns the messages of the lines of the latest request that got `status`.
fn story(gateway: &Gateway, status: u16) -> Vec<String> {
    let line = gateway.logged(json!({"message": "request", "status": status}));
    assert!(line["span_id"].is_string(), "{line}");
    let lines = gateway.lines(json!({"span_id": line["span_id"]}));
    let message = |line: &Value| line["message"].as_str().unwrap().to_owned();
    lines.iter().map(message).collect()
}

#[test]
fn debug_tells_the_story_of_each_request_as_the_manual_does() {
    let (gateway, _keystone) = start_at("debug", "");
    gateway.get(&as_trustor("alice"), "alice");
    gateway.get(&as_trustor("bob"), "alice");
    let stories = [story(&gateway, 200), story(&gateway, 403)].concat();

    let manual = include_str!("../../docs/troubleshooting.md");
    let shown = Vec::from_iter(manual.lines().filter(|line| line.contains(" span_id=")));
    assert_eq!(shown.len(), stories.len(), "{stories:#?}");
    for (line, message) in shown.iter().zip(&stories) {
        assert!(line.contains(&format!(" {message} ")), "{message}");
    }
}

#[test]
fn one_module_at_debug_shows_a_retry_with_its_requests_id() {
    let (gateway, keystone) = start_at("trustgate::upstream=debug", "");
    always(&keystone, List, list_of([]));
    let cut_off = Response::new(200, "{}").framing(Framing::CutOff);
    always(&keystone, Validation, cut_off);
    assert_rejected(&gateway.get(&as_trustor("alice"), "alice"), 503);
    let story = story(&gateway, 503);
    assert_eq!(story[..2], ["the attempt has failed", "retrying"]);
}

#[test]
fn a_misspelled_level_silences_nothing_and_is_named() {
    let (gateway, _keystone) = start_at("warning", "");
    gateway.get("/v3", "alice");
    assert_eq!(
        gateway.logged(json!({"path": "/v3"}))["span_id"],
        Value::Null
    );
    gateway.logged(json!({"message": "RUST_LOG was not used, and the level is info"}));
}

/// Removes what differs between two runs, which are the times, the ports and the request ids.
fn without_numbers(report: &str) -> String {
    let text = report.replace(|it: char| it.is_ascii_digit() || it == '.', "");
    let words = text.split_whitespace();
    Vec::from_iter(words.filter(|word| !word.starts_with("req-"))).join(" ")
}

#[test]
fn a_level_removes_only_ordinary_lines_and_changes_no_report() {
    let reports = ["trace", "info", "warn", "off"].map(|level| {
        let (mut gateway, _keystone) =
            start_at(level, "policy.mode = 'audit'\nserver.drain_delay = '0s'");
        gateway.get(&as_trustor("alice"), "alice");
        gateway.get(&as_trustor("alice"), "admin");
        gateway.stop();
        let ordinary_lines = gateway.lines(json!({"outcome": "own"}));
        assert_eq!(ordinary_lines.is_empty(), matches!(level, "warn" | "off"));
        let report = |kind| gateway.report(&format!("{kind} --rule trust_list"));
        ["access", "events", "rollout"].map(|kind| without_numbers(&report(kind)))
    });
    assert!(reports[0][0].contains("shown") && reports[0][0].contains("Complete"));
    assert!(reports.iter().all(|it| *it == reports[0]), "{reports:#?}");
}

#[test]
fn the_start_names_keystone_and_says_whether_it_answers() {
    let (gateway, keystone) = start("");
    gateway.logged(json!({"message": "listening", "keystone": keystone.url()}));
    gateway.logged(json!({"message": "backend is healthy", "backend": keystone.address}));
}

#[test]
fn an_own_list_that_keystone_refuses_is_logged_as_refused() {
    let (gateway, keystone) = start("");
    always(&keystone, List, error(403, "No."));
    assert_forwarded(&gateway.get(&as_trustor("alice"), "alice"), 403);
    gateway.logged(json!({"decision": "allow", "outcome": "refused"}));
}

#[test]
fn an_introspection_that_times_out_names_its_backend() {
    let (gateway, keystone) = start("keystone.introspection_timeout = '1s'");
    let _hold = Hold::on(&keystone, Validation);
    assert_rejected(&gateway.get(&as_trustor("alice"), "alice"), 503);
    gateway.logged(json!({
        "reason": "introspection_failed",
        "detail": "no reply in time",
        "backend": keystone.address,
    }));
}

#[test]
fn an_invalid_token_is_logged_with_keystones_reason_and_without_the_token() {
    let (gateway, keystone) = start("");
    always(
        &keystone,
        Validation,
        error(404, "Could not find token: SECRET."),
    );
    assert_rejected(&gateway.get(&as_trustor("alice"), "SECRET"), 401);
    gateway.logged(json!({"reason": "token_invalid", "detail": "Could not find token: [hidden]."}));
}

#[test]
fn a_name_in_a_filter_is_not_passed_off_as_a_user() {
    let (gateway, _keystone) = start("");
    let reply = gateway.get(&as_trustor("alice@Default"), "alice");
    assert!(reply.text().contains("your own user id, and not a name"));
    for command in ["access", "events --format text"] {
        let report = gateway.report(command);
        assert!(
            report.contains(r#"the unknown id "alice@Default""#),
            "{report}"
        );
    }
}

#[test]
fn check_leads_with_the_main_rule_and_names_none_that_is_off() {
    let settings = "keystone.urls = ['http://127.0.0.1:1']\npolicy.mode = 'enforce'";
    assert_eq!(
        check(settings, &["--offline", "--mode", "audit"]),
        "ok: the configuration is valid\nok: rule trust_list: audit, unfiltered = \"deny\"\n"
    );
}
