//! Text for people to read. Untrusted text is escaped, so that it cannot control a terminal or forge
//! a log line.

use std::borrow::Cow;

use aws_lc_rs::digest::{SHA256, digest};

/// Replaces each unprintable character with its JSON escape sequence.
pub fn printable(text: &str) -> Cow<'_, str> {
    // Every log line passes through here. A fold has no early exit, so it is vectorized.
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~');
    if text.bytes().fold(true, |all, byte| all & is_plain(byte)) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for character in text.chars() {
        if is_unprintable(character) {
            for unit in character.encode_utf16(&mut [0; 2]) {
                escaped += &format!("\\u{unit:04x}");
            }
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

/// Joins items as in `a, b and c`, with `conjunction` before the last.
pub fn enumeration(items: impl IntoIterator<Item = impl ToString>, conjunction: &str) -> String {
    let words: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    match words.split_last() {
        Some((last, before)) if !before.is_empty() => {
            format!("{} {conjunction} {last}", before.join(", "))
        }
        _ => words.concat(),
    }
}

/// Returns `bytes` as lower-case hex digits.
fn hex(bytes: &[u8]) -> String {
    let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    nibbles
        .filter_map(|nibble| char::from_digit(nibble.into(), 16))
        .collect()
}

/// Returns the SHA-256 of `text` in hex. That of an EC2 access key is the id of its credential.
pub fn sha256(text: &str) -> String {
    hex(digest(&SHA256, text.as_bytes()).as_ref())
}

/// Matches control characters, invisible and bidirectional marks, and the Unicode non-characters
/// for which `journalctl` would hide a whole line.
fn is_unprintable(character: char) -> bool {
    let code = u32::from(character);
    character.is_control()
        || matches!(code, 0x61c | 0x200b..=0x200f | 0x2028..=0x202e | 0x2060..=0x2069 | 0xfeff)
        || matches!(code, 0xfdd0..=0xfdef)
        || code & 0xfffe == 0xfffe
}

#[cfg(test)]
mod tests {
    #[test]
    fn letters_stay_and_the_rest_is_escaped_as_in_json() {
        let text = "Jürgen 山\u{1b}[2J\n\u{9b}\u{202e}\u{1ffff}";
        let escaped = super::printable(text);
        assert_eq!(escaped, r"Jürgen 山\u001b[2J\u000a\u009b\u202e\ud83f\udfff");
        assert_eq!(
            serde_json::from_str::<String>(&format!("\"{escaped}\"")).unwrap(),
            text
        );
    }
}
