use super::*;

fn with_token(reply: &HeaderMap) -> Option<HeaderValue> {
    with_tokens(reply, &HeaderMap::new())
}

fn headers(fields: &[&str]) -> HeaderMap {
    fields
        .iter()
        .map(|field| (VARY, field.parse().unwrap()))
        .collect()
}

#[test]
fn the_token_is_listed_once_beside_keystones_names() {
    for (fields, replacement) in [
        (&[][..], Some("X-Auth-Token")),
        (&[""], Some("X-Auth-Token")),
        (
            &["Origin", "Accept-Encoding"],
            Some("Origin, Accept-Encoding, X-Auth-Token"),
        ),
        (
            &["X-Auth-Token-Hash"],
            Some("X-Auth-Token-Hash, X-Auth-Token"),
        ),
        (
            &["x-auth-token,Origin", "X-Auth-Token"],
            Some("Origin, X-Auth-Token"),
        ),
        (&["Origin, x-auth-token\t"], None),
        (&["X-Auth-Token", "Origin"], Some("Origin, X-Auth-Token")),
        (&["*", "Origin"], Some("*")),
        (&["*"], None),
        (&["Origin, *"], None),
    ] {
        let expected = replacement.map(HeaderValue::from_static);
        assert_eq!(with_token(&headers(fields)), expected, "{fields:?}");
    }
}

#[test]
fn a_second_pass_changes_nothing() {
    let pieces = [
        "Origin",
        "X-Auth-Token",
        "x-auth-token",
        ",",
        ", ",
        " ",
        "*",
    ];
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..2_000 {
        let field: String = (0..rng.usize(..8))
            .map(|_| rng.choice(pieces).unwrap())
            .collect();
        let first = with_token(&headers(&[&field]));
        let after = first
            .as_ref()
            .map_or(field.as_str(), |value| value.to_str().unwrap());
        assert_eq!(with_token(&headers(&[after])), None, "{field}");
        assert_eq!(
            after.matches("Origin").count(),
            field.matches("Origin").count(),
            "{field}"
        );
    }
}
