//! The setting `policy.any_trustee`, which lets a trustor name anyone as the trustee.

use crate::support::*;

const ANY_TRUSTEE: &str = "policy.any_trustee = true";

fn list(query: &str) -> String {
    format!("{LIST}?{query}")
}

#[test]
fn a_trustor_may_name_any_trustee_in_either_order() {
    let (gateway, keystone) = start(ANY_TRUSTEE);
    // Keystone's own filter would hide a check that goes by the wrong user.
    always(&keystone, Route::List, everybodys_trusts());
    for query in [
        "trustor_user_id=alice&trustee_user_id=bob",
        "trustee_user_id=bob&trustor_user_id=alice",
    ] {
        assert_eq!(
            trust_ids(&gateway.get(&list(query), "alice")),
            ["alice-to-bob"]
        );
    }
    gateway.logged(json!({"caller": "alice", "outcome": "own"}));
}

#[test]
fn a_list_whose_trustor_is_not_the_caller_alone_is_still_denied() {
    let (gateway, _keystone) = start(ANY_TRUSTEE);
    for query in [
        "trustor_user_id=bob&trustee_user_id=admin",
        "trustor_user_id=admin&trustor_user_id=bob",
        "trustor_user_id=&trustee_user_id=bob",
        "trustee_user_id=bob",
        "",
    ] {
        assert_rejected(&gateway.get(&list(query), "admin"), 403);
    }
}

#[test]
fn rollout_proposes_it_in_place_of_an_exemption() {
    let (gateway, _keystone) = start("policy.mode = 'audit'");
    gateway.get(
        &list("trustor_user_id=alice&trustee_user_id=service"),
        "alice",
    );
    gateway.logged(json!({"decision": "would_deny"}));
    let report = gateway.report("rollout");
    assert!(report.contains("\nany_trustee = true\n"), "{report}");
    assert!(!report.contains("exempt_user_ids"), "{report}");
}
