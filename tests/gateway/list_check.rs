//! No trust of another user leaves the gateway in a list, whatever the backend answers.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::mock::Route::List;
use crate::support::*;

const FRAMINGS: [Framing; 3] = [Framing::Length, Framing::Chunked, Framing::Close];

fn admins_list() -> Request {
    Request::get(&as_trustor("admin")).token("admin")
}

/// Returns a list that the gateway cannot buffer, with one of Alice's trusts at its very end.
fn long_list() -> Response {
    let mut trusts = many_trusts("admin", "carol", 3000);
    trusts.push(trust("alice", "bob"));
    list_of(trusts)
}

fn gzipped(reply: Response) -> Response {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&reply.body).unwrap();
    let reply = reply.body(encoder.finish().unwrap());
    reply.header("Content-Encoding", "gzip")
}

#[test]
fn if_the_filter_is_lost_an_admin_still_gets_only_their_own_trusts() {
    for framing in FRAMINGS {
        let (gateway, keystone) = start("");
        let answer = everybodys_trusts().header("ETag", "\"all\"");
        always(&keystone, List, answer.framing(framing));

        let reply = gateway.send(admins_list());
        assert_eq!(trust_ids(&reply), ["admin-to-carol"]);
        assert_eq!(reply.framing, Framing::Length);
        assert_eq!(reply.headers.get("ETag"), None);
        gateway
            .logged(json!({"decision": "narrow", "reason": "filter_mismatch", "outcome": "own"}));
        assert_eq!(gateway.metric("decisions_total outcome=\"narrow\""), 1);

        let as_trustee = gateway.get(&as_trustee("bob"), "bob");
        assert_eq!(trust_ids(&as_trustee), ["alice-to-bob"]);
    }
}

#[test]
fn head_gives_the_length_of_the_checked_list_or_none() {
    let (gateway, keystone) = start("");
    let head = || gateway.send(Request::new("HEAD", &as_trustor("admin")).token("admin"));
    always(&keystone, List, everybodys_trusts());
    let length = gateway.send(admins_list()).body.len().to_string();
    assert_eq!(head().headers.all("Content-Length"), [length]);

    always(&keystone, List, long_list());
    assert_eq!(head().headers.get("Content-Length"), None);
}

#[test]
fn a_list_that_loses_nothing_is_keystones_bytes() {
    let body = r#"{"trusts": [{"x": [NaN, -Infinity, 1.50, "\ud800"], "\udc00": 1,
        "trustor_user_id": "ADMIN ", "trustee_user_id": "bob"}], "links": {}}"#;
    let (gateway, keystone) = start("");
    for framing in FRAMINGS {
        let answer = Response::new(200, body).header("ETag", "\"own\"");
        always(&keystone, List, answer.framing(framing));
        let reply = gateway.send(admins_list());
        assert_eq!((&*reply.text(), reply.framing), (body, Framing::Length));
        assert_eq!(reply.headers.all("ETag"), ["\"own\""]);
    }
    assert_eq!(gateway.metric("decisions_total outcome=\"allow\""), 3);
}

#[test]
fn a_long_list_is_sent_as_it_is_checked_and_logged_at_its_end() {
    for framing in FRAMINGS {
        let (gateway, keystone) = start("");
        always(&keystone, List, long_list().framing(framing));
        let reply = gateway.send(admins_list());
        assert_eq!(reply.framing, Framing::Chunked);
        assert!(reply.body == list_of(many_trusts("admin", "carol", 3000)).body);
        gateway.logged(json!({"decision": "narrow", "status": 200, "outcome": "own"}));
    }
}

#[test]
fn a_reply_below_400_that_is_no_readable_list_gets_503() {
    let (gateway, keystone) = start("");
    let all = everybodys_trusts().text();
    for answer in [
        Response::new(200, format!("<html>{all}")),
        Response::new(200, &all[..all.len() - 1]),
        Response::new(200, json!({"trust": trust("alice", "bob")})),
        Response::new(204, ""),
        Response::new(302, "").header("Location", "http://keystone/v3/OS-TRUST/trusts"),
        Response::new(304, ""),
        gzipped(everybodys_trusts()),
        everybodys_trusts().header("Content-Encoding", "br"),
        everybodys_trusts().framing(Framing::CutOff),
    ] {
        always(&keystone, List, answer);
        assert_rejected(&gateway.send(admins_list()), 503);
    }
    wait_until("all of them to be counted", || {
        gateway.metric("errors_total reason=\"list_failed\"") == 9
    });
}

#[test]
fn a_long_list_that_turns_unreadable_is_cut_off() {
    let (gateway, keystone) = start("");
    let broken = long_list()
        .text()
        .replace("\"alice-to-bob\"", "alice-to-bob");
    always(&keystone, List, Response::new(200, broken));
    let reply = gateway.send(admins_list());
    assert_eq!((reply.status, reply.framing), (200, Framing::CutOff));
    assert!(!reply.text().contains("alice"));
    gateway.logged(json!({"status": 200, "error": "list_failed"}));
}

#[tokio::test]
async fn the_same_holds_over_http2() {
    let (gateway, keystone) = http2::start("");
    let connection = gateway.connect().await;
    let list = async || connection.clone().get(&as_trustor("admin"), "admin").await;
    always(&keystone, List, everybodys_trusts());
    assert_eq!(trust_ids(&list().await), ["admin-to-carol"]);
    always(&keystone, List, long_list());
    assert_eq!(trust_ids(&list().await), ["admin-to-carol"; 3000]);
    always(&keystone, List, long_list().framing(Framing::CutOff));
    assert_eq!(list().await.framing, Framing::CutOff);
}

#[test]
fn keystone_is_asked_for_the_whole_list_uncompressed() {
    let (gateway, keystone) = start("");
    gateway.send(admins_list());
    let conditional = admins_list()
        .header("Range", "bytes=9-")
        .header("If-None-Match", "*");
    gateway.send(conditional.header("Accept-Encoding", "gzip"));
    for sent in [
        keystone.received(List),
        keystone.received(Route::Validation),
    ]
    .concat()
    {
        assert_eq!(sent.headers.all("Accept-Encoding"), ["identity"]);
        assert_eq!(
            [sent.headers.get("Range"), sent.headers.get("If-None-Match")],
            [None; 2]
        );
    }
}

#[test]
fn keystones_errors_are_passed_on() {
    let (gateway, keystone) = start("");
    for status in [400, 403, 500] {
        always(&keystone, List, error(status, "No."));
        assert_forwarded(&gateway.send(admins_list()), status);
    }
}

#[test]
fn an_exempt_callers_list_is_not_checked() {
    let (gateway, keystone) = start("policy.exempt_user_ids = ['admin']");
    always(&keystone, List, everybodys_trusts());
    assert_eq!(trust_ids(&gateway.send(admins_list())).len(), 3);
}

#[test]
fn an_exemption_for_one_owner_opens_no_other_owners_trusts() {
    let (gateway, keystone) = start(
        "policy.temporary_exemptions = [{ user_id = 'admin', owner_id = 'alice', \
         rules = ['trust_list'], expires = 2999-01-01T00:00:00Z }]",
    );
    always(&keystone, List, everybodys_trusts());
    let reply = gateway.get(&as_trustor("alice"), "admin");
    assert_eq!(trust_ids(&reply), ["alice-to-bob"]);
    gateway.logged(json!({"outcome": "shown", "items": ["alice-to-bob"]}));
}

#[test]
fn a_trustee_with_impersonation_is_logged_with_the_trusts_that_passed() {
    let (gateway, keystone) = start(SERVICE_ACCOUNT);
    always(&keystone, List, everybodys_trusts());
    gateway.get(&as_trustor("bob"), CAROL_AS_BOB);
    gateway.logged(json!({"actor": "carol", "shown": ["bob"], "items": ["bob-to-carol"]}));

    // The event of a long list is written before the gateway has seen all of it.
    always(&keystone, List, list_of(many_trusts("bob", "alice", 3000)));
    gateway.get(&as_trustor("bob"), CAROL_AS_BOB);
    gateway.logged(json!({"actor": "carol", "outcome": "unknown"}));
}

#[test]
fn audit_mode_changes_nothing_and_records_what_was_shown() {
    for (answer, items) in [
        (everybodys_trusts(), json!(["alice-to-bob", "bob-to-carol"])),
        (long_list(), json!(["alice-to-bob"])),
    ] {
        let (gateway, keystone) = start("policy.mode = 'audit'");
        always(&keystone, List, answer.clone());
        let reply = gateway.send(admins_list());
        assert!(reply.body == answer.body && reply.framing == Framing::Length);
        let event = gateway.logged(json!({"decision": "would_narrow", "status": 200}));
        assert_eq!(
            (&event["outcome"], &event["items"]),
            (&json!("shown"), &items)
        );
        assert!(event["seq"].is_u64() && event["sensitive"].is_null());
        assert!(gateway.report("rollout").contains("passes the query on"));
    }
}

#[test]
fn audit_mode_passes_an_unreadable_list_on_and_records_that() {
    let (gateway, keystone) = start("policy.mode = 'audit'");
    let answer = gzipped(everybodys_trusts());
    always(&keystone, List, answer.clone());
    assert_eq!(gateway.send(admins_list()).body, answer.body);
    gateway
        .logged(json!({"decision": "would_deny", "reason": "list_failed", "outcome": "unknown"}));
}

#[test]
fn in_audit_mode_an_ordinary_list_is_no_event() {
    let (gateway, _keystone) = start("policy.mode = 'audit'");
    gateway.send(admins_list());
    gateway.logged(json!({"decision": "allow", "outcome": "own", "seq": null}));
}
