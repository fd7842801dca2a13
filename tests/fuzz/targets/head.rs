//! A head's end and framing do not depend on the bytes after it, or on how it is cut into reads.
#![no_main]

use trustgate::harness::head::{parse, request_line};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(Some(head)) = parse(input) else { return };
    assert_eq!(request_line(input).target, head.target.as_bytes());
    for cut in [head.len / 2, head.len - 1] {
        assert_eq!(parse(&input[..cut]), Ok(None));
    }
    assert_eq!(parse(&input[..head.len]), Ok(Some(head)));
});
