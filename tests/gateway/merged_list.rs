//! With `unfiltered = "own"`, a list without a filter is the caller's two lists in one.

use crate::mock::Route::List;
use crate::support::*;

const OWN: &str = "policy.unfiltered = 'own'";

/// Gives `answer` to the list that has `filter`.
fn on_half(keystone: &Keystone, filter: &'static str, answer: Response) {
    keystone.on(List, move |request, usual| {
        if request.query().contains(filter) {
            answer.clone()
        } else {
            usual
        }
    });
}

#[test]
fn only_a_list_that_searches_for_nothing_is_merged() {
    let (gateway, keystone) = start(OWN);
    for query in ["name=gone", "project_id=project", "limit=1&x", "name="] {
        assert_rejected(&gateway.get(&format!("{LIST}?{query}"), "bob"), 403);
    }
    assert!(keystone.received(List).is_empty());
    for query in ["", "trustor_user_id=&trustee_user_id=", "limit=1&marker=a"] {
        let reply = gateway.get(&format!("{LIST}?{query}"), "bob");
        assert_eq!(trust_ids(&reply), ["bob-to-carol", "alice-to-bob"]);
        assert_eq!(reply.framing, Framing::Length);
    }
}

#[test]
fn both_halves_are_checked() {
    let (gateway, keystone) = start(OWN);
    let trusts = [
        ("alice", "bob"),
        ("bob", "bob"),
        ("alice", "carol"),
        ("bob", "carol"),
    ];
    always(
        &keystone,
        List,
        list_of(trusts.map(|(from, to)| trust(from, to))),
    );
    let merged = trust_ids(&gateway.get(LIST, "bob"));
    assert_eq!(merged, ["bob-to-bob", "bob-to-carol", "alice-to-bob"]);
    gateway.logged(json!({"decision": "narrow"}));
}

#[test]
fn a_trust_to_oneself_is_listed_once_and_narrows_nothing() {
    let (gateway, keystone) = start(OWN);
    always(&keystone, List, list_of([trust("bob", "bob")]));
    assert_eq!(trust_ids(&gateway.get(LIST, "bob")), ["bob-to-bob"]);
    gateway.logged(json!({"decision": "merge"}));
}

#[test]
fn another_user_cannot_make_the_list_too_large() {
    let (gateway, keystone) = start(OWN);
    let mut large = trust("alice", "bob");
    large["extra"] = "x".repeat(65_000).into();
    on_half(&keystone, "trustee", list_of(vec![large; 520]));
    assert_eq!(trust_ids(&gateway.get(LIST, "bob")).len(), 521);
}

#[test]
fn the_second_half_is_requested_once_the_first_has_been_read() {
    let (gateway, keystone) = start(OWN);
    on_half(
        &keystone,
        "trustor",
        list_of(many_trusts("bob", "carol", 30_000)),
    );
    let list = gateway.begin(Request::get(LIST).token("bob"));
    wait_until("the first half", || !keystone.received(List).is_empty());
    gateway.log_in("alice");
    assert_eq!(keystone.received(List).len(), 1);
    assert_eq!(trust_ids(&list.reply()).len(), 30_001);
}

#[test]
fn half_a_list_never_passes_for_the_whole() {
    let (gateway, keystone) = start(OWN);
    for half in ["trustor", "trustee"] {
        for (answer, status) in [
            (error(409, "No."), 409),
            (Response::new(302, "").header("Location", "/half"), 503),
            (Response::new(200, "<html>"), 503),
            (list_of([]).framing(Framing::CutOff), 503),
        ] {
            on_half(&keystone, half, answer);
            let reply = gateway.get(LIST, "bob");
            assert_eq!(reply.status, status);
            assert_eq!(reply.json()["error"]["code"], status);
        }
    }

    keystone.on(List, |request, _| {
        if request.query().contains("trustee") {
            return error(500, "Broken.");
        }
        list_of(many_trusts("bob", "carol", 3000))
    });
    assert_eq!(gateway.get(LIST, "bob").framing, Framing::CutOff);
}

#[test]
fn one_users_slow_lists_delay_nobody_elses() {
    let (gateway, keystone) = start(OWN);
    let hold = Hold::default();
    let in_script = hold.clone();
    keystone.on(List, move |request, usual| {
        if request.query().contains("alice") {
            in_script.wait();
        }
        usual
    });
    let slow = Vec::from_iter((0..8).map(|_| gateway.begin(Request::get(LIST).token("alice"))));
    wait_until("the slow lists", || keystone.received(List).len() == 8);
    assert_eq!(trust_ids(&gateway.get(LIST, "bob")).len(), 2);
    hold.release();
    assert!(slow.into_iter().all(|list| list.reply().status == 200));
}
