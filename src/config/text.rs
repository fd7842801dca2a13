//! Reads a text file however an editor saved it.

use std::path::Path;

/// The file's text without a byte-order mark, or why it has none to give.
pub fn read(file: &Path) -> Result<String, String> {
    let bytes = std::fs::read(file).map_err(|error| format!("cannot read the file: {error}"))?;
    decode(&bytes)
}

pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => utf8(rest)?,
    };
    if text.contains('\0') {
        return Err(
            "the file holds NUL bytes, as UTF-16 without a byte-order mark and UTF-32 do; \
                    save it as UTF-8"
                .into(),
        );
    }
    Ok(text)
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = bytes[..error.valid_up_to()]
            .split(|&byte| byte == b'\n')
            .count();
        format!("line {line} is not UTF-8; save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text: Result<_, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    (text.ok().filter(|_| odd_byte.is_empty()))
        .ok_or_else(|| "the file is broken UTF-16; save it as UTF-8".into())
}
