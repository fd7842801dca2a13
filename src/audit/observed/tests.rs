use super::*;

#[test]
fn only_a_plain_post_to_a_token_route_is_left_out() {
    let policy: Policy = toml::from_str("changes.mode = 'audit'").unwrap();
    let prefixes = ["/identity".to_owned()];
    for (request, is_recorded) in [
        ("GET /identity/v3/users", false),
        ("options /identity/v3/users", false),
        ("POST /identity/v3/auth/tokens?nocatalog", false),
        ("post /identity/v3/auth/%74okens/", false),
        ("POST /identity/v3/auth/OS-FEDERATION/websso/p", false),
        ("DELETE /identity/v3/auth/tokens", true),
        ("POST /v3/auth/tokens", true),
        ("POST /identity/v3/users/v3/auth/tokens", true),
        ("POST /identity/v3/auth/tokens/../../users", true),
        ("POST /identity/v3/auth/OS-FEDERATION/websso/..", true),
        ("POST /identity/v3/auth/OS-FEDERATION/v3/users", true),
        ("PURGE /", true),
    ] {
        let (method, target) = request.split_once(' ').unwrap();
        let matched = |policy: &Policy| {
            ObservedWrite::find(policy, Method::parse(method), target.as_bytes(), &prefixes)
        };
        assert_eq!(matched(&policy).is_some(), is_recorded, "{request}");
        assert!(matched(&Policy::default()).is_none());
    }
}
