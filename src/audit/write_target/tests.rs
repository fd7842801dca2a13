use WriteKind::{Creation, Other, PasswordChange, Revocation, UserDeletion};

use super::*;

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
        ("DELETE /v3/auth/tokens",                         Revocation,     "token - -"),
        ("PUT /v3/system/users/u/roles/r",                 Other,          "role r u"),
        ("PUT /v3/projects/users/users/u/roles/r",         Other,          "role r u"),
        ("PUT /v3/OS-INHERIT/domains/d/groups/g/roles/r/inherited_to_projects",
                                                           Other,          "role r -"),
        ("PUT /v3/OS-FEDERATION/identity_providers/dev3/protocols/p",
                                                           Other,          "protocol p -"),
        ("PATCH /v3/policies/p",                           Other,          "policy p -"),
    ];
    for (request, kind, expected) in table {
        let (method, target) = request.split_once(' ').unwrap();
        let found = WriteTarget::of(Method::parse(method), target.as_bytes()).unwrap();
        let words = [
            found.item().0,
            found.item().1.unwrap_or("-"),
            found.user_id().unwrap_or("-"),
            if found.is_in_account() { "account" } else { "" },
        ];
        assert_eq!((found.kind, words.join(" ").trim()), (kind, expected));
    }
}

#[test]
fn a_path_that_could_mean_anything_names_nothing() {
    for target in [
        "/v3",
        "/v3/users/me/x/v3/users/u",
        "/v3/auth/tokens/secret",
        "/v3/OS-FEDERATION/identity_providers/v3/users/u",
        "/users/u",
        "/v3/x/../users/u",
        "/v3/users/u?#",
        "http://v3/users/u",
        "/idv3/users/u/groups/v3/regions/r",
    ] {
        assert_eq!(
            WriteTarget::of(Method::Delete, target.as_bytes()),
            None,
            "{target}"
        );
    }
}
