use super::*;
use crate::request::target::classify;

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

fn decide(policy: &str, caller: &Identity, query: &str) -> Result<Grant, Refusal> {
    let target = format!("/v3/OS-TRUST/trusts?{query}");
    let target = classify("GET", target.as_bytes()).unwrap().unwrap();
    let policy: Policy = toml::from_str(policy).unwrap();
    policy.decide(caller, &target)
}

#[test]
fn a_filter_may_name_only_the_caller_even_an_admin() {
    for (query, expected) in [
        ("trustor_user_id=me", Ok(Grant::OwnFilter)),
        (
            "trustee_user_id=me&trustor_user_id=me&x=you",
            Ok(Grant::OwnFilter),
        ),
        ("trustor_user_id=&trustee_user_id=me", Ok(Grant::OwnFilter)),
        ("trustor_user_id=you", Err(Refusal::ForeignFilter)),
        (
            "trustor_user_id=me&trustee_user_id=you",
            Err(Refusal::ForeignFilter),
        ),
        (
            "trustee_user_id=me&trustee_user_id=you",
            Err(Refusal::ForeignFilter),
        ),
        ("trustor_user_id=ME", Err(Refusal::ForeignFilter)),
        ("trustor_user_id=me+", Err(Refusal::ForeignFilter)),
        ("trustor_user_id=me%00", Err(Refusal::ForeignFilter)),
        ("trustor_user_id=", Err(Refusal::Unfiltered)),
        ("", Err(Refusal::Unfiltered)),
    ] {
        assert_eq!(
            decide("", &me(&["admin"], true), query),
            expected,
            "{query}"
        );
    }
}

#[test]
fn the_unfiltered_setting_applies_only_without_a_filter() {
    let caller = me(&[], false);
    for (value, expected) in [
        ("deny", Err(Refusal::Unfiltered)),
        ("own", Ok(Grant::OwnList)),
        ("forward", Ok(Grant::Unfiltered)),
    ] {
        let policy = format!("unfiltered = '{value}'");
        assert_eq!(decide(&policy, &caller, "x=1"), expected);
        assert_eq!(
            decide(&policy, &caller, "trustor_user_id=me"),
            Ok(Grant::OwnFilter)
        );
        assert_eq!(
            decide(&policy, &caller, "trustor_user_id=you"),
            Err(Refusal::ForeignFilter)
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
        let grant = decide(
            policy,
            &me(&["Prüfer"], is_system_scoped),
            "trustor_user_id=you",
        );
        assert_eq!(grant.ok(), expected.map(Grant::Exempt), "{policy}");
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
            decide("", &me(&[], false), &query).is_ok(),
            expected,
            "{query}"
        );
    }
}
