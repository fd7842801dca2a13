//! Reading of the JSON that Python writes, which is more than serde_json accepts.
//!
//! Users choose the extra fields of their trusts and accounts, and Keystone sends those back as
//! they came. So any user could otherwise make a reply unreadable.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memchr2;
use serde::de::DeserializeOwned;

/// serde_json builds no value that is nested deeper than 127.
const MAX_DEPTH: usize = 100;
/// serde_json rejects a number that is too large for a float, which takes 309 digits.
const MAX_NUMBER_BYTES: usize = 300;
const ESCAPE_BYTES: usize = r"\u0000".len();

/// Parses a whole document.
pub fn parse<T: DeserializeOwned>(json: &[u8]) -> Option<T> {
    let as_it_is = serde_json::from_slice(json);
    as_it_is
        .or_else(|_| serde_json::from_slice(&standardize(json)))
        .ok()
}

/// Returns `json` with a placeholder for everything that serde_json would reject.
///
/// `NaN`, `Infinity`, a huge number and a deeply nested value become 0, and a lone surrogate
/// becomes U+FFFD. Each placeholder is as long as the original, so every value keeps its offset.
pub fn standardize(json: &[u8]) -> Cow<'_, [u8]> {
    let mut standard = Cow::from(json);
    let mut depth = 0_usize;
    let mut too_deep_from = 0;
    let mut position = 0;
    while let Some(&byte) = json.get(position) {
        let start = position;
        position += 1;
        match byte {
            b'"' => position = pass_string(json, position, &mut standard),
            b'[' | b'{' => {
                depth += 1;
                if depth == MAX_DEPTH {
                    too_deep_from = start;
                }
            }
            b']' | b'}' => {
                if depth == MAX_DEPTH {
                    replace_with_zero(&mut standard, too_deep_from..position);
                }
                depth = depth.saturating_sub(1);
            }
            b'N' | b'I' | b'-' | b'0'..=b'9' => {
                let is_in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
                position += json[position..].iter().take_while(is_in_word).count();
                let word = &json[start..position];
                if matches!(word, b"NaN" | b"Infinity" | b"-Infinity")
                    || word.len() > MAX_NUMBER_BYTES
                {
                    replace_with_zero(&mut standard, start..position);
                }
            }
            _ => {}
        }
    }
    standard
}

/// Replaces the lone surrogates of the string that goes on at `position`, and returns its end.
fn pass_string(json: &[u8], mut position: usize, standard: &mut Cow<[u8]>) -> usize {
    while let Some(offset) = json
        .get(position..)
        .and_then(|rest| memchr2(b'"', b'\\', rest))
    {
        position += offset;
        if json[position] == b'"' {
            return position + 1;
        }
        let next = position + ESCAPE_BYTES;
        position = match (code_unit(json, position), code_unit(json, next)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => next + ESCAPE_BYTES,
            (Some(0xd800..=0xdfff), _) => {
                standard.to_mut()[position..next].copy_from_slice(br"\ufffd");
                next
            }
            _ => position + r"\n".len(),
        };
    }
    json.len()
}

/// Returns the value of the `\u` escape at `position`, if there is one.
fn code_unit(json: &[u8], position: usize) -> Option<u16> {
    let digits = json
        .get(position..position + ESCAPE_BYTES)?
        .strip_prefix(br"\u")?;
    u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

fn replace_with_zero(standard: &mut Cow<[u8]>, value: Range<usize>) {
    let value = &mut standard.to_mut()[value];
    value.fill(b' ');
    value[0] = b'0';
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn all_that_python_writes_is_read_and_the_rest_keeps_its_value() {
        let deep = format!("{}1{}", "[".repeat(900), "]".repeat(900));
        for (odd, expected) in [
            (
                "[NaN, Infinity, -Infinity, -1.5e+300]",
                Some(json!([0, 0, 0, -1.5e300])),
            ),
            (&"9".repeat(400), Some(json!(0))),
            (
                r#"{"\udc00": "\ud800\ud83d\ude00"}"#,
                Some(json!({"\u{fffd}": "\u{fffd}😀"})),
            ),
            (
                r#"["NaN\\", "\\ud800\"NaN", NaN]"#,
                Some(json!(["NaN\\", "\\ud800\"NaN", 0])),
            ),
            (&deep, None),
        ] {
            let document = format!(r#"{{"odd": {odd}, "id": "a"}}"#);
            assert_eq!(standardize(document.as_bytes()).len(), document.len());
            let value: Value = parse(document.as_bytes()).unwrap();
            assert_eq!(value["id"], "a");
            assert!(
                expected.is_none_or(|expected| value["odd"] == expected),
                "{value}"
            );
        }
    }

    #[test]
    fn what_python_does_not_write_stays_unreadable() {
        for text in [
            "",
            "<html>",
            "[nan]",
            "[NaNa]",
            r#"["\"#,
            r#"["\ud80"#,
            "]]",
        ] {
            assert_eq!(parse::<Value>(text.as_bytes()), None, "{text}");
        }
    }
}
