use serde_json::json;

use super::*;

fn merged(first: &Value, second: &Value, query: &str) -> Option<Value> {
    let body = merge(
        first.to_string().as_bytes(),
        second.to_string().as_bytes(),
        query,
    )?;
    Some(serde_json::from_slice(&body).unwrap())
}

#[test]
fn each_trust_comes_once_with_every_field() {
    let links = |link| json!({"self": link, "next": null, "previous": null});
    let (a, both, b) = (
        json!({"id": "a", "x": [1]}),
        json!({"id": "both"}),
        json!({"id": "b"}),
    );
    let first =
        json!({"trusts": [a, both], "links": links("http://k/t?trustor_user_id=me"), "p": 1});
    let second =
        json!({"trusts": [both, b], "links": links("http://k/t?trustee_user_id=me"), "q": 2});
    for (query, link) in [("", "http://k/t"), ("x=1", "http://k/t?x=1")] {
        let expected = json!({"trusts": [a, both, b], "links": links(link), "p": 1, "q": 2});
        assert_eq!(merged(&first, &second, query), Some(expected));
    }
}

#[test]
fn a_trust_keeps_its_text() {
    let trust = r#"{"z": 1.50, "id": "a", "big": 123456789012345678901234567890, "\ud800": [NaN]}"#;
    let body = merge(
        format!(r#"{{"trusts": [{trust}]}}"#).as_bytes(),
        br#"{"trusts": []}"#,
        "",
    );
    assert!(String::from_utf8(body.unwrap()).unwrap().contains(trust));
}

#[test]
fn half_a_list_is_never_given() {
    let whole = json!({"trusts": [{"id": "a"}]});
    for broken in [
        json!({}),
        json!("<html>"),
        json!({"trusts": null}),
        json!({"trusts": [{}]}),
        json!({"trusts": [], "truncated": true}),
        json!({"trusts": [], "links": {"next": "http://k/t?marker=a"}}),
    ] {
        assert_eq!(merged(&whole, &broken, ""), None, "{broken}");
        assert_eq!(merged(&broken, &whole, ""), None, "{broken}");
    }
}
