//! What a lenient server takes for the list is never unguarded, and the canonical target of a
//! guarded request means what was checked.
#![no_main]

use trustgate::harness::target::{TRUSTEE, TRUSTOR, classify};

/// Reads `target` as loosely as any server does.
fn may_reach_the_list(target: &[u8]) -> bool {
    let path = target.split(|byte| b"?#".contains(byte)).next().unwrap();
    let path = path.strip_suffix(b"%").unwrap_or(path);
    let decoded: Vec<u8> = percent_encoding::percent_decode(path).collect();
    let mut segments = Vec::new();
    for segment in decoded.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    let path = segments.join(&b'/');

    path.strip_suffix(b"\n")
        .unwrap_or(&path)
        .ends_with(b"v3/OS-TRUST/trusts")
}

fn filters(target: &[u8]) -> Vec<(String, String)> {
    let query = target
        .splitn(2, |&byte| byte == b'?')
        .nth(1)
        .unwrap_or_default();
    let pairs = form_urlencoded::parse(query).into_owned();
    pairs
        .filter(|(name, value)| [TRUSTOR, TRUSTEE].contains(&&**name) && !value.is_empty())
        .collect()
}

libfuzzer_sys::fuzz_target!(|sent: &[u8]| {
    let list = match classify("GET", sent) {
        Ok(Some(list)) => list,
        Ok(None) => return assert!(!may_reach_the_list(sent)),
        Err(_) => return,
    };
    let canonical = list.as_str().as_bytes();
    assert!(
        canonical
            .iter()
            .all(|&byte| byte.is_ascii_graphic() && byte != b'#')
    );
    assert!(may_reach_the_list(canonical));
    assert_eq!(classify("GET", canonical), Ok(Some(list.clone())));

    let asked = filters(sent);
    assert_eq!(filters(canonical), asked);
    for (_, caller) in asked.iter().take(4) {
        assert!(
            list.filters_naming(caller)
                .eq(asked.iter().map(|(_, user)| user == caller))
        );
        let own = list.filtered_by(TRUSTEE, caller);
        assert_eq!(
            filters(own.as_str().as_bytes()),
            [(TRUSTEE.into(), caller.clone())]
        );
    }
});
