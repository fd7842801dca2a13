use super::*;
use crate::request::path::Path;
use crate::request::target::Target;
use crate::request::{Method, Rejection};

const LIST_PATH: &str = "/v3/OS-TRUST/trusts";
const ALL_ON: &str = "single_trust.mode = 'enforce'\ncredentials.mode = 'enforce'\n";

/// The canonical target under the default policy, if the request is guarded.
fn classify(method: &str, target: &[u8]) -> Result<Option<Target>, Rejection> {
    let matched = Policy::default().match_route(Method::parse(method), target);
    matched
        .map(|matched| Ok(matched.resource.ok_or(Rejection::AmbiguousTarget)?.target))
        .transpose()
}

fn authorize_body(
    policy: &str,
    caller: &Identity,
    request: &str,
    owners: &[&str],
) -> Result<AllowReason, Rejection> {
    let policy: Policy = toml::from_str(policy).unwrap();
    let mut words = request.splitn(3, ' ');
    let (method, target) = (words.next().unwrap(), words.next().unwrap());
    let matched = policy
        .match_route(Method::parse(method), target.as_bytes())
        .unwrap();
    let resource = &matched.resource.unwrap();
    let write = match (resource.route.change, words.next()) {
        (ChangeSource::InBody(read), Some(body)) => Some(read(body.as_bytes()).unwrap()),
        _ => None,
    };
    let owners: Vec<_> = owners.iter().map(ToString::to_string).collect();
    PolicyInput {
        policy: &policy,
        active_rule: matched.active_rule,
        resource,
        caller,
        owners: &owners,
        write: write.as_ref(),
        shared_domain: None,
        service_user: &ServiceUser::Id("gateway".into()),
        now: "2026-12-24T12:00:00Z".parse().unwrap(),
    }
    .evaluate()
    .decisive()
    .result
}

fn me(roles: &[&str], is_system_scoped: bool) -> Identity {
    Identity {
        user_id: "me".into(),
        roles: roles
            .iter()
            .map(|name| Role::from(name.to_string()))
            .collect(),
        is_system_scoped,
        ..Identity::default()
    }
}

fn evaluate(policy: &str, caller: &Identity, query: &str) -> Result<AllowReason, Rejection> {
    authorize_body(policy, caller, &format!("GET {LIST_PATH}?{query}"), &[])
}

#[test]
fn a_filter_may_name_only_the_caller_even_an_admin() {
    for (query, expected) in [
        ("trustor_user_id=me", Ok(AllowReason::OwnFilter)),
        (
            "trustee_user_id=me&trustor_user_id=me&x=you",
            Ok(AllowReason::OwnFilter),
        ),
        (
            "trustor_user_id=&trustee_user_id=me",
            Ok(AllowReason::OwnFilter),
        ),
        ("trustor_user_id=you", Err(Rejection::ForeignFilter)),
        (
            "trustor_user_id=me&trustee_user_id=you",
            Err(Rejection::ForeignFilter),
        ),
        (
            "trustee_user_id=me&trustee_user_id=you",
            Err(Rejection::ForeignFilter),
        ),
        ("trustor_user_id=ME", Err(Rejection::ForeignFilter)),
        ("trustor_user_id=me+", Err(Rejection::ForeignFilter)),
        ("trustor_user_id=me%00", Err(Rejection::ForeignFilter)),
        ("trustor_user_id=", Err(Rejection::Unfiltered)),
        ("", Err(Rejection::Unfiltered)),
    ] {
        assert_eq!(
            evaluate("", &me(&["admin"], true), query),
            expected,
            "{query}"
        );
    }
}

#[test]
fn the_unfiltered_setting_applies_only_without_a_filter() {
    let caller = me(&[], false);
    for (value, expected) in [
        ("deny", Err(Rejection::Unfiltered)),
        ("own", Ok(AllowReason::MergedList)),
        ("forward", Ok(AllowReason::Unfiltered)),
    ] {
        let policy = format!("unfiltered = '{value}'");
        assert_eq!(evaluate(&policy, &caller, "limit=1"), expected);
        assert_eq!(
            evaluate(&policy, &caller, "trustor_user_id=me"),
            Ok(AllowReason::OwnFilter)
        );
        assert_eq!(
            evaluate(&policy, &caller, "trustor_user_id=you"),
            Err(Rejection::ForeignFilter)
        );
    }
}

#[test]
fn exemptions_match_ids_exactly_and_roles_without_case() {
    for (policy, is_system_scoped, expected) in [
        ("exempt_user_ids = ['me']", false, Some(Exemption::User)),
        ("exempt_user_ids = ['ME']", false, None),
        ("exempt_roles = ['PRÜFER']", false, Some(Exemption::Role)),
        ("exempt_roles = ['prüfer']", true, Some(Exemption::Role)),
        ("exempt_roles = ['admin']", true, None),
        (
            "exempt_system_roles = ['prüfer']",
            true,
            Some(Exemption::SystemRole),
        ),
        ("exempt_system_roles = ['prüfer']", false, None),
    ] {
        let allow_reason = evaluate(
            policy,
            &me(&["Prüfer"], is_system_scoped),
            "trustor_user_id=you",
        );
        assert_eq!(
            allow_reason.ok(),
            expected.map(AllowReason::Exempt),
            "{policy}"
        );
    }
}

#[test]
fn a_query_passes_exactly_when_it_names_the_caller_and_nobody_else() {
    let names = ["trustor_user_id", "trustee%5Fuser_id", "other"];
    let values = ["me", "%6De", "", "you"];
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..2_000 {
        let pairs: Vec<_> = (0..rng.usize(..5))
            .map(|_| (rng.choice(names).unwrap(), rng.choice(values).unwrap()))
            .collect();
        let query: String = pairs
            .iter()
            .map(|(name, value)| format!("{name}={value}&"))
            .collect();
        let named = |id| {
            pairs
                .iter()
                .any(|&(name, value)| name != "other" && value == id)
        };
        let expected = (named("me") || named("%6De")) && !named("you");
        assert_eq!(
            evaluate("", &me(&[], false), &query).is_ok(),
            expected,
            "{query}"
        );
    }
}

#[test]
fn only_get_and_head_are_guarded_in_any_letter_case() {
    let is_guarded = |method| classify(method, LIST_PATH.as_bytes()).unwrap().is_some();
    assert_eq!(["GET", "get", "HEAD", "hEaD"].map(is_guarded), [true; 4]);
    assert_eq!(
        ["POST", "OPTIONS", "DELETE", "GETS"].map(is_guarded),
        [false; 4]
    );
}

#[test]
fn other_targets_are_left_alone() {
    for target in [
        "",
        "*",
        "/",
        "/v3/OS-TRUST/trusts/abc",
        "/v3/OS-TRUST/trusts;x",
        "/v3/os-trust/trusts",
        "/v2.0/OS-TRUST/trusts",
        "/OS-TRUST/trusts",
        "/v3/users/../projects%00%#x",
        "/v3/users?next=/v3/OS-TRUST/trusts",
        "http://OS-TRUST/v3/users/..",
    ] {
        assert_eq!(classify("GET", target.as_bytes()), Ok(None), "{target}");
    }
}

#[test]
fn targets_that_servers_read_differently_are_refused_for_any_method() {
    for target in [
        "/v3/./OS-TRUST/trusts",
        "/v3/OS-TRUST/trusts/x/..",
        "/v3/OS-TRUST/trusts/%2e",
        "/v3/OS-TRUST/x%2F%2E%2E%2Ftrusts",
        "/v3/OS-TRUST/trusts#x",
        "/v3/OS-TRUST/trusts%23",
        "/v3/OS-TRUST/trusts?a=#&trustor_user_id=me",
        "/v3/OS-TRUST/trusts%0A",
        "/v3/OS-TRUST/trusts%00",
        "/v3/OS-TRUST/trusts%7f",
        "/v3/OS-TRUST/trusts%",
        "/v3/OS-TRUST/trusts%4",
        "v3/OS-TRUST/trusts",
        "%2Fv3/OS-TRUST/trusts",
        "ftp://host/v3/OS-TRUST/trusts",
        "http:/v3/OS-TRUST/trusts",
        "http:///v3/OS-TRUST/trusts",
        "http://host%2Fv3/OS-TRUST/trusts",
        "http://host#/v3/OS-TRUST/trusts",
    ] {
        for method in ["GET", "POST"] {
            let evaluation = classify(method, target.as_bytes());
            assert_eq!(
                evaluation,
                Err(Rejection::AmbiguousTarget),
                "{method} {target}"
            );
        }
    }
}

#[test]
fn a_version_hidden_in_the_prefix_or_the_host_is_refused() {
    assert_eq!(
        classify("GET", b"http://v3/OS-TRUST/trusts"),
        Err(Rejection::AmbiguousTarget)
    );
    assert_eq!(
        classify("GET", b"/identityv3/OS-TRUST/trusts"),
        Err(Rejection::AmbiguousTarget)
    );
}

#[test]
fn each_route_belongs_to_its_rule_only_while_that_is_on() {
    let all_on: Policy = toml::from_str(ALL_ON).unwrap();
    for (request, rule, owners) in [
        (
            "head /v3/OS-TRUST/trusts/t/",
            "single_trust",
            OwnerSource::InReply,
        ),
        (
            "GET /v3/OS-TRUST/trusts/t//roles",
            "single_trust",
            OwnerSource::InLookup(1),
        ),
        (
            "GET /v3/OS-TRUST/trusts/t/roles/r",
            "single_trust",
            OwnerSource::InLookup(2),
        ),
        (
            "GET /v3/%63redentials?user_id=u",
            "credentials",
            OwnerSource::InFilters,
        ),
        (
            "GET /v3/credentials%2Fc",
            "credentials",
            OwnerSource::InReply,
        ),
        (
            "Patch /v3/credentials/c",
            "credentials",
            OwnerSource::InLookup(0),
        ),
        (
            "GET /v3/users/v3/credentials/OS-EC2",
            "credentials",
            OwnerSource::InPath(2),
        ),
        (
            "GET /v3/users/u/credentials/OS-EC2/a",
            "credentials",
            OwnerSource::InReply,
        ),
    ] {
        let (method, target) = request.split_once(' ').unwrap();
        for (start, prefix) in [("", ""), ("/id", "/id"), ("http://k", "")] {
            let target = format!("{start}{target}");
            assert_eq!(classify(method, target.as_bytes()).ok().flatten(), None);
            let matched = all_on
                .match_route(Method::parse(method), target.as_bytes())
                .unwrap();
            let resource = matched.resource.unwrap();
            let found = (
                matched.active_rule.name.into(),
                resource.route.owners,
                resource.prefix(),
            );
            assert_eq!(found, (rule, owners, prefix), "{target}");
        }
    }
    for (method, target) in [
        ("POST", "/v3/credentials"),
        ("DELETE", "/v3/credentials"),
        ("DELETE", "/v3/users/u"),
        ("GET", "http://k/v3/users/u/application_credentials"),
    ] {
        assert!(
            all_on
                .match_route(Method::parse(method), target.as_bytes())
                .is_none(),
            "{target}"
        );
    }
}

#[test]
fn a_deletion_is_never_enforced_unless_its_target_could_be_anything() {
    let policy: Policy = toml::from_str(ALL_ON).unwrap();
    for (target, is_deletion) in [
        ("/v3/credentials/c", true),
        ("/v3/users/u/credentials/OS-EC2/k", true),
        ("/identity/v3/OS-TRUST/trusts/t/", true),
        ("/identityv3/credentials/c", true),
        ("/v3/credentials/../domains/d/config", false),
    ] {
        let matched = policy.match_route(Method::Delete, target.as_bytes());
        assert_eq!(matched.is_none(), is_deletion, "{target}");
        let path = Path::of(target.as_bytes());
        let is_known = RULES
            .iter()
            .any(|rule| rule.may_delete(Method::Delete, &path));
        assert_eq!(is_known, is_deletion, "{target}");
    }
    assert!(
        Policy::default()
            .match_route(Method::parse("DELETE"), b"/v3/OS-TRUST/trusts/t")
            .is_none()
    );
}

#[test]
fn an_ambiguous_target_goes_to_the_strictest_rule_that_it_could_reach() {
    let policy: Policy = toml::from_str(&format!("mode = 'audit'\n{ALL_ON}")).unwrap();
    for (target, rule) in [
        ("/v3/OS-TRUST/trusts/./t", "single_trust"),
        ("/v3/OS-TRUST/../credentials", "single_trust"),
        ("http://v3/OS-TRUST/trusts/t", "single_trust"),
        ("/idv3/OS-TRUST/trusts/t/roles", "single_trust"),
        ("/idv3/OS-TRUST/trusts", "trust_list"),
        ("/v3/credentials%", "credentials"),
        ("http://v3/users/u/credentials/OS-EC2", "credentials"),
    ] {
        let matched = policy
            .match_route(Method::parse("GET"), target.as_bytes())
            .unwrap();
        let found = (matched.active_rule.name.into(), matched.resource.is_none());
        assert_eq!(found, (rule, true), "{target}");
    }
}

#[test]
fn only_an_owner_passes_and_no_rule_inherits_an_exemption() {
    let policy = format!("exempt_user_ids = ['me']\n{ALL_ON}credentials.ec2_key_readers = ['me']");
    let (key, not_owner) = (
        "GET /v3/users/me/credentials/OS-EC2/a",
        Err(Rejection::ForeignCredential),
    );
    for (request, owners, expected) in [
        (
            "GET /v3/OS-TRUST/trusts/t",
            &["you", "me"][..],
            Ok(AllowReason::Owner),
        ),
        (
            "GET /v3/OS-TRUST/trusts/t",
            &["you", "ME"],
            Err(Rejection::ForeignTrust),
        ),
        (
            "GET /v3/credentials?user_id=me",
            &[],
            Ok(AllowReason::OwnFilter),
        ),
        ("GET /v3/credentials?user_id=me&user_id=you", &[], not_owner),
        (
            "GET /v3/credentials?user_id=&user_id__in=me",
            &[],
            Ok(AllowReason::Narrowed),
        ),
        ("GET /v3/credentials/c", &["you"], not_owner),
        ("GET /v3/users/you/credentials/OS-EC2", &["you"], not_owner),
        (key, &["you"], Ok(AllowReason::Exempt(Exemption::KeyReader))),
        (key, &["me"], Ok(AllowReason::Owner)),
    ] {
        assert_eq!(
            authorize_body(&policy, &me(&["admin"], true), request, owners),
            expected,
            "{request}"
        );
    }
}

#[test]
fn owners_are_read_only_from_the_items_own_fields() {
    let owners = |kind: &'static ItemKind, reply: &str| Some(kind.read(reply.as_bytes())?.owners);
    let trust = r#"{"trust": {"trustee_user_id": "b", "trustor_user_id": "a"}}"#;
    assert_eq!(owners(&TRUST, trust).unwrap(), ["a", "b"]);
    assert_eq!(
        owners(&TRUST, r#"{"trust": {"trustor_user_id": "a"}}"#),
        None
    );
    assert_eq!(
        owners(&items::CREDENTIAL, r#"{"credential": {"user_id": "a"}}"#).unwrap(),
        ["a"]
    );
    for reply in [
        trust,
        r#"{"credential": {"user_id": ""}}"#,
        r#"{"credential": {"user_id": ["a"]}}"#,
        r#"{"credential": {"blob": {"user_id": "a"}}}"#,
        r#"{"credential": {"user_id": "a"}} {}"#,
        r#"{"credentials": [{"user_id": "a"}]}"#,
    ] {
        assert_eq!(owners(&items::CREDENTIAL, reply), None, "{reply}");
    }
}

#[test]
fn takeover_passes_only_what_opens_the_callers_own_account() {
    let policy = format!("{ALL_ON}takeover.mode = 'enforce'");
    let trust = TrustScope {
        id: "own".into(),
        actor: None,
    };
    let caller = Identity {
        trust: Some(trust.into()),
        ..me(&["admin"], true)
    };
    let credential = |user, trust: &str| {
        let blob = serde_json::json!({"trust_id": trust}).to_string();
        serde_json::json!({"credential": {"user_id": user, "blob": blob}})
    };
    let post = |user, trust| format!("POST /v3/credentials {}", credential(user, trust));
    let patch = |user, trust| format!("PATCH /v3/credentials/c {}", credential(user, trust));
    let user = |fields| format!(r#"PATCH /v3/users/u {{"user": {{{fields}}}}}"#);
    let (own, not_owner) = (Ok(AllowReason::Owner), Err(Rejection::ForeignAccount));
    for (request, owners, expected) in [
        (post("me", ""), &[][..], own),
        (post("me", "own"), &[], own),
        (post("me", "other"), &[], not_owner),
        (post("you", ""), &[], not_owner),
        (patch("me", "own"), &["me"], own),
        (patch("me", "other"), &["me"], not_owner),
        (patch("you", ""), &["me"], Err(Rejection::ForeignCredential)),
        (patch("me", ""), &["you"], Err(Rejection::ForeignCredential)),
        (user(r#""password": "p""#), &["me"], own),
        (user(r#""password": "p""#), &["you"], not_owner),
        (
            user(r#""id": "you", "enabled": true"#),
            &["you"],
            Ok(AllowReason::Harmless),
        ),
        (user(r#""id": "me""#), &["you"], not_owner),
        (
            "post /v3/users/you/credentials/OS-EC2".into(),
            &["you"],
            not_owner,
        ),
        ("PUT /v3/OS-FEDERATION/mappings/m".into(), &[], not_owner),
        (
            "DELETE /v3/domains/d/config/ldap/url".into(),
            &[],
            not_owner,
        ),
    ] {
        assert_eq!(
            authorize_body(&policy, &caller, &request, owners),
            expected,
            "{request}"
        );
    }
    assert_eq!(
        authorize_body(ALL_ON, &caller, &patch("me", "other"), &["me"]),
        own
    );
}

#[test]
fn takeover_leaves_reads_and_other_writes_alone() {
    let policy: Policy = toml::from_str("takeover.mode = 'enforce'").unwrap();
    for (method, target, is_guarded) in [
        ("GET", "/v3/x/../users/u", false),
        ("POST", "/v3/users", false),
        ("POST", "/v3/users/u/password", false),
        ("DELETE", "/v3/users/u", false),
        ("PUT", "/v3/projects/p/users/u/roles/r", false),
        ("PATCH", "/v3/domains/d", false),
        ("PATCH", "/v3/x/../users/u", true),
        ("PATCH", "http://v3/users/u", true),
        ("PUT", "/idv3/domains/d/config", true),
    ] {
        assert_eq!(
            policy
                .match_route(Method::parse(method), target.as_bytes())
                .is_some(),
            is_guarded,
            "{target}"
        );
    }
}

#[test]
fn every_route_in_the_table_is_guarded_by_its_rule() {
    let optional = RuleName::all().filter(|&rule| rule != RuleName::TrustList);
    let settings: Vec<_> = optional
        .map(|rule| format!("{rule}.mode = 'audit'"))
        .collect();
    let policy: Policy = toml::from_str(&settings.join("\n")).unwrap();
    for rule in RULES {
        for route in rule.routes.iter().filter(|route| !route.is_deletion()) {
            let target = format!("/v3/{}", route.path.replace('*', "x"));
            for method in route.methods {
                let matched = policy.match_route(*method, target.as_bytes());
                let resource = matched.and_then(|matched| matched.resource);
                let is_found = resource.is_some_and(|found| std::ptr::eq(found.route, route));
                assert!(is_found, "{}: {method:?} {target}", rule.name);
            }
        }
    }
}

fn with_temporary(owner: &str, expires: &str) -> String {
    format!(
        "{ALL_ON}takeover.mode = 'enforce'\ncredentials.ec2_key_readers = ['swift']\n\
         [[temporary_exemptions]]\nuser_id = 'me'\nowner_id = '{owner}'\nexpires = {expires}\n\
         rules = ['single_trust', 'credentials', 'takeover']"
    )
}

const TEMPORARY: Result<AllowReason, Rejection> = Ok(AllowReason::Exempt(Exemption::Temporary));

#[test]
fn a_temporary_exemption_allows_what_its_owner_would_be_allowed() {
    let policy = with_temporary("you", "2026-12-24T12:00:01Z");
    let with_trust = r#"{"credential": {"blob": "{\"trust_id\": \"t\"}"}}"#;
    for (request, owners, is_exempt) in [
        ("GET /v3/credentials?user_id=you", &[][..], true),
        ("GET /v3/credentials?user_id=you&user_id=other", &[], false),
        ("GET /v3/credentials?user_id=you&user_id=me", &[], false),
        ("GET /v3/credentials?user_id=YOU", &[], false),
        ("GET /v3/credentials", &[], false),
        ("GET /v3/credentials/c", &["you"], true),
        ("GET /v3/credentials/c?user_id=you", &["other"], false),
        ("GET /v3/users/you/credentials/OS-EC2/k", &["other"], false),
        ("GET /v3/OS-TRUST/trusts/t", &["other", "you"], true),
        ("GET /v3/OS-TRUST/trusts?trustor_user_id=you", &[], false),
        (
            r#"POST /v3/credentials {"credential": {"user_id": "you"}}"#,
            &[],
            true,
        ),
        (
            r#"PATCH /v3/credentials/c {"credential": {"user_id": "me"}}"#,
            &["you"],
            false,
        ),
        (
            &format!("PATCH /v3/credentials/c {with_trust}"),
            &["you"],
            false,
        ),
        (
            r#"PATCH /v3/users/you {"user": {"password": "p"}}"#,
            &["you"],
            true,
        ),
        (
            r#"PATCH /v3/users/you {"user": {"id": "other"}}"#,
            &["you"],
            false,
        ),
        ("PUT /v3/OS-FEDERATION/mappings/you", &[], false),
    ] {
        let result = authorize_body(&policy, &me(&[], false), request, owners);
        assert_eq!(result == TEMPORARY, is_exempt, "{request}");
    }
}

#[test]
fn a_temporary_exemption_ends_and_covers_no_exempt_user() {
    let later = "'2026-12-24 13:00:01+01:00'";
    let impersonated = Identity {
        trust: Some(
            TrustScope {
                id: "t".into(),
                actor: Some("x".into()),
            }
            .into(),
        ),
        ..me(&[], false)
    };
    for (entry, expires, caller, owner, is_exempt) in [
        ("you", later, me(&[], false), "you", true),
        ("you", "2026-12-24T12:00:00Z", me(&[], false), "you", false),
        ("you", later, impersonated.clone(), "you", false),
        ("*", later, impersonated, "you", false),
        ("swift", later, me(&[], false), "swift", false),
        ("gateway", later, me(&[], false), "gateway", false),
        ("*", later, me(&[], false), "swift", true),
    ] {
        let policy = with_temporary(entry, expires);
        let result = authorize_body(&policy, &caller, "GET /v3/credentials/c", &[owner]);
        assert_eq!(
            result == TEMPORARY,
            is_exempt,
            "{entry} {expires} {caller:?}"
        );
    }
}

#[test]
fn the_fingerprint_depends_only_on_what_is_in_force() {
    let of = |text: &str| toml::from_str::<Policy>(text).unwrap().fingerprint();
    let usual = of("exempt_user_ids = ['a', 'b']");
    assert_eq!(of("mode = 'Enforce'\nexempt_user_ids = 'b, a'"), usual);
    assert_ne!(of("exempt_user_ids = ['a']"), usual);
    let [one, other] = ["a", "b"].map(|owner| of(&with_temporary(owner, "2030-01-01T00:00:00Z")));
    assert_ne!(one, other);
}
