//! A write is left out of `changes` only if every server takes it for a token route, and the user
//! that its event names is in its path.
#![no_main]

use std::sync::LazyLock;

use trustgate::harness::{Method, ObservedWrite, Policy, WriteTarget, policy};

static CHANGES: LazyLock<Policy> = LazyLock::new(|| policy("changes.mode = 'audit'"));
/// The first segments of the token routes, written down apart from the gateway's own list.
const TOKEN_ROUTES: [&str; 6] = [
    "auth",
    "OS-FEDERATION",
    "OS-OAUTH1",
    "OS-OAUTH2",
    "ec2tokens",
    "s3tokens",
];

libfuzzer_sys::fuzz_target!(|sent: &[u8]| {
    let prefixes = [String::new()];
    assert!(ObservedWrite::find(&CHANGES, Method::Delete, sent, &prefixes).is_some());

    let path = sent.split(|&byte| byte == b'?').next().unwrap();
    let path = percent_encoding::percent_decode(path).decode_utf8_lossy();
    let mut segments: Vec<_> = path.split('/').filter(|it| !it.is_empty()).collect();
    if !sent.starts_with(b"/") {
        // The scheme and the host of the absolute form.
        segments.drain(..segments.len().min(2));
    }
    if ObservedWrite::find(&CHANGES, Method::Post, sent, &prefixes).is_none() {
        assert!(segments[0] == "v3" && TOKEN_ROUTES.contains(&segments[1]));
        assert!(!segments.contains(&"..") && !sent.contains(&b'#'));
    }
    if let Some(write) = WriteTarget::of(Method::Delete, sent)
        && let Some(user_id) = write.user_id()
    {
        assert!(segments.windows(2).any(|pair| pair == ["users", user_id]));
    }
});
