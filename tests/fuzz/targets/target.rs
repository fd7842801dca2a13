//! What a lenient server takes for a guarded path is never unguarded, and the canonical target of a
//! guarded request means what was checked.
#![no_main]

use std::sync::LazyLock;

use trustgate::harness::target::{TRUSTEE, TRUSTOR, USER_ID};
use trustgate::harness::{Method, Policy, RuleName, policy};

/// Each rule's paths and filters, written down apart from the gateway's own table.
const GUARDED: [(&str, &[&str], &[&str]); 3] = [
    ("trust_list", &["OS-TRUST/trusts"], &[TRUSTOR, TRUSTEE]),
    (
        "single_trust",
        &[
            "OS-TRUST/trusts/*",
            "OS-TRUST/trusts/*/roles",
            "OS-TRUST/trusts/*/roles/*",
        ],
        &[],
    ),
    (
        "credentials",
        &[
            "credentials",
            "credentials/*",
            "users/*/credentials/OS-EC2",
            "users/*/credentials/OS-EC2/*",
        ],
        &[USER_ID],
    ),
];

static ALL_ON: LazyLock<Policy> =
    LazyLock::new(|| policy("single_trust.mode = 'enforce'\ncredentials.mode = 'enforce'"));
/// Those that `takeover` guards against PATCH.
const WRITTEN: [&str; 6] = [
    "users/*",
    "OS-FEDERATION/mappings/*",
    "OS-FEDERATION/identity_providers/*/protocols/*",
    "domains/*/config",
    "domains/*/config/*",
    "domains/*/config/*/*",
];
static TAKEOVER: LazyLock<Policy> = LazyLock::new(|| policy("takeover.mode = 'enforce'"));
static DEFAULT: LazyLock<Policy> = LazyLock::new(Policy::default);

/// Reads `target` as loosely as any server does.
fn may_reach(target: &[u8], paths: &[&str]) -> bool {
    let path = target.split(|byte| b"?#".contains(byte)).next().unwrap();
    let path = path.strip_suffix(b"%").unwrap_or(path);
    let decoded: Vec<u8> = percent_encoding::percent_decode(path).collect();
    let decoded = decoded.strip_suffix(b"\n").unwrap_or(&decoded);
    let mut segments = Vec::new();
    for segment in decoded.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    paths.iter().any(|path| {
        let mut rest = segments.iter().rev();
        let fits = |part: &str| (rest.next()).is_some_and(|s| part == "*" || *s == part.as_bytes());
        path.rsplit('/').all(fits) && rest.next().is_some_and(|s| s.ends_with(b"v3"))
    })
}

fn filters(target: &[u8], names: &[&str]) -> Vec<(String, String)> {
    let query = target.splitn(2, |&byte| byte == b'?').nth(1);
    let pairs = form_urlencoded::parse(query.unwrap_or_default()).into_owned();
    pairs
        .filter(|(name, value)| names.contains(&&**name) && !value.is_empty())
        .collect()
}

libfuzzer_sys::fuzz_target!(|sent: &[u8]| {
    assert!(TAKEOVER.match_route(Method::Patch, sent).is_some() || !may_reach(sent, &WRITTEN));
    match DEFAULT.match_route(Method::Get, sent) {
        Some(matched) => assert_eq!(matched.active_rule.name, RuleName::TrustList),
        None => assert!(!may_reach(sent, GUARDED[0].1)),
    }
    let Some(matched) = ALL_ON.match_route(Method::Get, sent) else {
        return assert!(!GUARDED.iter().any(|(_, paths, _)| may_reach(sent, paths)));
    };
    let Some(resource) = matched.resource else {
        return;
    };
    let (_, paths, names) = (GUARDED.iter())
        .find(|(name, ..)| *name == matched.active_rule.name.to_string())
        .unwrap();
    let target = resource.target;
    let canonical = target.as_str().as_bytes();
    assert!(
        canonical
            .iter()
            .all(|&byte| byte.is_ascii_graphic() && byte != b'#')
    );
    assert!(may_reach(canonical, paths));
    let again = ALL_ON
        .match_route(Method::Get, canonical)
        .unwrap()
        .resource
        .unwrap();
    assert!(again.target == target && std::ptr::eq(again.route, resource.route));

    let asked = filters(sent, names);
    assert_eq!(filters(canonical, names), asked);
    let users = asked.iter().map(|(_, user)| user.as_str());
    assert!(target.filtered_users().iter().eq(users));
    for (name, caller) in asked.iter().take(4) {
        let own = target.filtered_by(name, caller);
        assert_eq!(
            filters(own.as_str().as_bytes(), names),
            [(name.clone(), caller.clone())]
        );
    }
});
