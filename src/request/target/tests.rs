use super::*;

const LIST_PATH: &str = "/v3/OS-TRUST/trusts";
const FILTERS: Filters = &[TRUSTOR, TRUSTEE];

fn list(target: &str) -> Target {
    let path = Path::of(target.as_bytes());
    assert!(
        path.matches("OS-TRUST/trusts") && !path.is_ambiguous(),
        "{target}"
    );
    Target::new(&path, FILTERS)
}

fn filters(target: &Target) -> Vec<(String, String)> {
    let owned = |(name, value): (&str, &str)| (name.into(), value.into());
    target.filters().map(owned).collect()
}

#[test]
fn each_spelling_of_the_list_gets_the_canonical_path() {
    for (spelling, canonical) in [
        ("/v3/OS-TRUST/trusts", LIST_PATH),
        ("/v3/OS-TRUST/trusts///", LIST_PATH),
        ("//v3//OS-TRUST/trusts?", LIST_PATH),
        ("/v3/OS%2DTRUST/%74rusts", LIST_PATH),
        ("/v3%2FOS-TRUST%2ftrusts", LIST_PATH),
        ("http://keystone:5000/v3/OS-TRUST/trusts", LIST_PATH),
        ("HTTPS://[::1]/v3/OS-TRUST/trusts", LIST_PATH),
        (
            "/identity/v3/OS-TRUST/trusts",
            "/identity/v3/OS-TRUST/trusts",
        ),
        (
            "/a%3Fb%25%20%ff/v3/OS-TRUST/trusts",
            "/a%3Fb%25%20%FF/v3/OS-TRUST/trusts",
        ),
    ] {
        assert_eq!(list(spelling).as_str(), canonical, "{spelling}");
    }
}

#[test]
fn the_query_is_encoded_again_from_its_pairs() {
    for (query, canonical, filter_count) in [
        ("trustor%5Fuser_id=%61", "trustor_user_id=a", 1),
        (
            "trustor_user_id=a&trustor_user_id=b",
            "trustor_user_id=a&trustor_user_id=b",
            2,
        ),
        ("x=1;trustor_user_id=a", "x=1%3Btrustor_user_id%3Da", 0),
        ("TRUSTOR_USER_ID=a", "TRUSTOR_USER_ID=a", 0),
        ("trustor_user_id=&trustor_user_id=a", "trustor_user_id=a", 1),
        ("trustor_user_id", "trustor_user_id=", 0),
        ("&&a+b=%zz%0a&", "a+b=%25zz%0A", 0),
    ] {
        let target = list(&format!("{LIST_PATH}?{query}"));
        assert_eq!(target.query(), canonical, "{query}");
        assert_eq!(target.filters().count(), filter_count, "{query}");
    }
}

#[test]
fn a_user_id_stays_text_in_a_filter() {
    let target = list("/a%20b/v3/OS-TRUST/trusts?x=1&trustor_user_id=");
    let filtered = target.filtered_by(TRUSTEE, "a&trustor_user_id=b#");
    assert_eq!(filtered.parent_path(3), "/a%20b");
    assert_eq!(
        filtered.query(),
        "x=1&trustee_user_id=a%26trustor_user_id%3Db%23"
    );
}

#[test]
fn a_filter_names_a_user_only_after_decoding() {
    let target = list("/v3/OS-TRUST/trusts?trustor_user_id=a%2Bb");
    let names = |user_id| target.filtered_users() == [user_id];
    assert_eq!(
        ["a+b", "a%2Bb", "a b", "a", ""].map(names),
        [true, false, false, false, false]
    );
}

#[test]
fn the_token_resource_is_known_under_any_prefix() {
    assert!(Path::of(b"/identity//v3/auth/%74okens/?nocatalog").matches("auth/tokens"));
    assert!(!Path::of(b"/v3/auth/tokens/OS-PKI/revoked").matches("auth/tokens"));
}

#[test]
fn no_mix_of_escapes_and_slashes_changes_the_verdict() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5_000 {
        let mut spelling = String::from("/");
        for character in LIST_PATH.chars() {
            for _ in 0..if character == '/' { rng.usize(1..4) } else { 1 } {
                match rng.u8(..6) {
                    0 => spelling += &format!("%{:02x}", u32::from(character)),
                    1 => spelling += &format!("%{:02X}", u32::from(character)),
                    _ => spelling.push(character),
                }
            }
        }
        assert_eq!(list(&spelling).as_str(), LIST_PATH, "{spelling}");
    }
}

#[test]
fn the_canonical_target_is_a_fixed_point_with_the_same_filters() {
    let pieces = [
        TRUSTOR, TRUSTEE, "=", "=", "&", "&", ";", "+", "%", "%26", "%ff", "?", "é", "a",
    ];
    let mut rng = fastrand::Rng::with_seed(2);
    let mut filtered = 0;
    for _ in 0..5_000 {
        let query: String = (0..rng.usize(..12))
            .map(|_| rng.choice(pieces).unwrap())
            .collect();
        let target = list(&format!("{LIST_PATH}?{query}"));
        assert_eq!(list(target.as_str()), target, "{query}");

        let mut sent: Vec<_> = form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        sent.retain(|(name, value)| FILTERS.contains(&&**name) && !value.is_empty());
        assert_eq!(filters(&target), sent, "{query}");
        let users = sent.iter().map(|(_, user_id)| user_id.as_str());
        assert!(target.filtered_users().iter().eq(users), "{query}");
        filtered += usize::from(!sent.is_empty());
    }
    assert!(filtered > 100, "only {filtered} queries had a filter");
}
