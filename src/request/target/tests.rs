use super::*;

fn list(target: &str) -> ListTarget {
    classify("GET", target.as_bytes()).unwrap().unwrap()
}

fn filters(target: &ListTarget) -> Vec<(String, String)> {
    let decoded = |(name, value)| {
        let pair = format!("{name}={value}");
        form_urlencoded::parse(pair.as_bytes())
            .into_owned()
            .next()
            .unwrap()
    };
    target.filters().map(decoded).collect()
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
        "/v3/OS-TRUST/%2574rusts",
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
            let verdict = classify(method, target.as_bytes());
            assert_eq!(verdict, Err(Refusal::AmbiguousTarget), "{method} {target}");
        }
    }
}

#[test]
fn a_version_hidden_in_the_prefix_or_the_host_is_refused() {
    assert_eq!(
        classify("GET", b"http://v3/OS-TRUST/trusts"),
        Err(Refusal::AmbiguousTarget)
    );
    assert_eq!(
        classify("GET", b"/identityv3/OS-TRUST/trusts"),
        Err(Refusal::AmbiguousTarget)
    );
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
    assert_eq!(filtered.prefix(), "/a%20b");
    assert_eq!(
        filtered.query(),
        "x=1&trustee_user_id=a%26trustor_user_id%3Db%23"
    );
}

#[test]
fn a_filter_names_a_user_only_after_decoding() {
    let target = list("/v3/OS-TRUST/trusts?trustor_user_id=a%2Bb");
    let names = |user_id| target.filters_naming(user_id).all(|is_named| is_named);
    assert_eq!(
        ["a+b", "a%2Bb", "a b", "a", ""].map(names),
        [true, false, false, false, false]
    );
}

#[test]
fn the_token_resource_is_known_under_any_prefix() {
    assert!(may_name_tokens(b"/identity//v3/auth/%74okens/?nocatalog"));
    assert!(!may_name_tokens(b"/v3/auth/tokens/OS-PKI/revoked"));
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
        assert_eq!(
            classify("GET", target.as_str().as_bytes()),
            Ok(Some(target.clone())),
            "{query}"
        );

        let mut sent: Vec<_> = form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        sent.retain(|(name, value)| is_filter(name) && !value.is_empty());
        assert_eq!(filters(&target), sent, "{query}");
        for (index, (_, user_id)) in sent.iter().enumerate() {
            assert_eq!(
                target.filters_naming(user_id).nth(index),
                Some(true),
                "{query}"
            );
            assert_eq!(
                target.filters_naming(&format!("{user_id}a")).nth(index),
                Some(false)
            );
        }
        let mut encoded_again = LIST_PATH.to_owned();
        push_query(&mut encoded_again, query.as_bytes());
        assert_eq!(target.as_str(), encoded_again);
        filtered += usize::from(!sent.is_empty());
    }
    assert!(filtered > 100, "only {filtered} queries had a filter");
}
