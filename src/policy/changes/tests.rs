use WriteKind::{Creation, Other, PasswordChange, UserDeletion};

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
        let matched = |policy: &Policy| policy.match_change(method, target.as_bytes(), &prefixes);
        assert_eq!(matched(&policy).is_some(), is_recorded, "{request}");
        assert!(matched(&Policy::default()).is_none());
    }
}

#[test]
fn a_path_names_its_item_and_its_user() {
    #[rustfmt::skip]
    let table = [
        ("POST /v3/users",                                 Creation,       "user - -"),
        ("POST /id/v3/OS-TRUST/trusts/",                   Creation,       "trust - -"),
        ("POST /v3/users/u/application_credentials",       Creation,       "application_credential - u account"),
        ("POST /v3/users/u/password",                      PasswordChange, "user u u account"),
        ("delete /v3/users/%75?x=1",                       UserDeletion,   "user u u account"),
        ("DELETE /v3/users/u/OS-OAUTH1/access_tokens/t",   Other,          "access_token t u account"),
        ("DELETE /v3/auth/tokens",                         Other,          "token - -"),
        ("PUT /v3/system/users/u/roles/r",                 Other,          "role r u"),
        ("PUT /v3/projects/users/users/u/roles/r",         Other,          "role r u"),
        ("PUT /v3/OS-INHERIT/domains/d/groups/g/roles/r/inherited_to_projects",
                                                           Other,          "role r -"),
        ("PATCH /v3/policies/p",                           Other,          "policy p -"),
    ];
    for (request, kind, expected) in table {
        let (method, target) = request.split_once(' ').unwrap();
        let found = WriteTarget::of(method, target.as_bytes()).unwrap();
        let words = [
            found.item_type.as_str(),
            found.item_id.as_deref().unwrap_or("-"),
            found.user_id.as_deref().unwrap_or("-"),
            if found.is_in_account { "account" } else { "" },
        ];
        assert_eq!((found.kind, words.join(" ").trim()), (kind, expected));
    }
}

#[test]
fn a_path_that_could_mean_anything_names_nothing() {
    for target in [
        "/v3",
        "/users/u",
        "/v3/x/../users/u",
        "/v3/users/u?#",
        "http://v3/users/u",
        "/idv3/users/u/groups/v3/regions/r",
    ] {
        assert_eq!(
            WriteTarget::of("DELETE", target.as_bytes()),
            None,
            "{target}"
        );
    }
}
