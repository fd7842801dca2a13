//! `Vary` ends up as one field, with `X-Auth-Token` once and every other name as it was, or keeps its `*`.
#![no_main]

use http::header::VARY;
use http::{HeaderMap, HeaderValue};
use trustgate::harness::vary::with_tokens;

/// The names that are `X-Auth-Token`, and the others.
fn names(fields: &[HeaderValue]) -> (Vec<&[u8]>, Vec<&[u8]>) {
    let names = fields
        .iter()
        .flat_map(|field| field.as_bytes().split(|&byte| byte == b','));
    let names = names
        .map(<[u8]>::trim_ascii)
        .filter(|name| !name.is_empty());
    names.partition(|name| name.eq_ignore_ascii_case(b"x-auth-token"))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let lines = input.split(|&byte| byte == b'\n');
    let before: Vec<_> = lines
        .filter_map(|line| HeaderValue::from_bytes(line).ok())
        .collect();
    let headers: HeaderMap = before.iter().map(|field| (VARY, field.clone())).collect();
    let after = with_tokens(&headers, &HeaderMap::new())
        .map_or_else(|| before.clone(), |field| vec![field]);

    let (tokens, others) = names(&after);
    assert_eq!(after.len(), 1);
    if names(&before).1.contains(&&b"*"[..]) {
        assert!(others.contains(&&b"*"[..]));
    } else {
        assert_eq!(others, names(&before).1);
        assert_eq!(tokens.len(), 1);
    }
});
