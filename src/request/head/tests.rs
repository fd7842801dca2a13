use super::*;

fn body_of(head: &str) -> Result<Option<Framing>, Rejection> {
    Ok(parse(head.as_bytes())?.map(|head| head.framing))
}

fn post(fields: &str) -> Result<Option<Framing>, Rejection> {
    body_of(&format!("POST / HTTP/1.1\r\n{fields}\r\n\r\n"))
}

#[test]
fn a_head_ends_at_its_blank_line() {
    let first = "GET /a#b HTTP/1.1\r\nHost: k\r\n\r\n";
    let input = format!("{first}GET /next");
    let expected = Head {
        len: first.len(),
        target: "/a#b",
        host: Some(b"k"),
        framing: Framing::Length(0),
    };
    assert_eq!(parse(input.as_bytes()), Ok(Some(expected)));
    for cut in 0..first.len() {
        assert_eq!(body_of(&first[..cut]), Ok(None), "{cut}");
    }
}

#[test]
fn one_plain_framing_field_is_accepted() {
    assert_eq!(post("content-LENGTH: 012"), Ok(Some(Framing::Length(12))));
    assert_eq!(
        post("Transfer-Encoding: Chunked "),
        Ok(Some(Framing::Unknown))
    );
}

#[test]
fn any_other_framing_is_ambiguous() {
    for fields in [
        "Content-Length: 1\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 0",
        "Content-Length: 1\r\nContent-Length: 1",
        "Content-Length: 1, 1",
        "Content-Length: +1",
        "Content-Length: -1",
        "Content-Length: 0x1",
        "Content-Length:",
        "Content-Length: 18446744073709551616",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
    ] {
        assert_eq!(post(fields), Err(Rejection::AmbiguousFraming), "{fields}");
    }
    let old = "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n";
    assert_eq!(body_of(old), Err(Rejection::AmbiguousFraming));
}

#[test]
fn malformed_fields_are_refused() {
    for fields in [
        "Content-Length : 1",
        "A: b\r\n c",
        "A: b\rc",
        "Host: a\r\nHost: a",
        "Host: a@b",
    ] {
        assert_eq!(post(fields), Err(Rejection::Malformed), "{fields}");
    }
}

#[test]
fn limits_are_exact_and_hold_before_the_head_is_complete() {
    let with_target = |len| format!("GET {} HTTP/1.1\r\n\r\n", "/".repeat(len));
    assert_eq!(
        body_of(&with_target(MAX_TARGET_BYTES)),
        Ok(Some(Framing::Length(0)))
    );
    assert_eq!(
        body_of(&with_target(MAX_TARGET_BYTES + 1)),
        Err(Rejection::TargetTooLong)
    );
    assert_eq!(
        body_of(&with_target(20_000)[..19_000]),
        Err(Rejection::TargetTooLong)
    );

    let of_size = |len: usize| format!("GET / HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(len - 23));
    assert_eq!(
        body_of(&of_size(MAX_HEAD_BYTES)),
        Ok(Some(Framing::Length(0)))
    );
    assert_eq!(
        body_of(&of_size(MAX_HEAD_BYTES + 1)),
        Err(Rejection::HeadTooLarge)
    );
    assert_eq!(
        body_of(&of_size(80_000)[..70_000]),
        Err(Rejection::HeadTooLarge)
    );

    assert_eq!(
        post(&["A: b"; MAX_FIELDS].join("\r\n")),
        Ok(Some(Framing::Length(0)))
    );
    assert_eq!(
        post(&["A: b"; MAX_FIELDS + 1].join("\r\n")),
        Err(Rejection::HeadTooLarge)
    );
}
