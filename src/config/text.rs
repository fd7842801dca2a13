//! Reading of text files in UTF-8 or UTF-16.

use std::io::Read;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Returns the file's text without a byte-order mark, or explains why it cannot be decoded.
pub fn read(file: &Path) -> Result<String, String> {
    let bytes = std::fs::read(file).map_err(|error| format!("cannot read the file: {error}"))?;
    decode(&bytes)
}

pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    // This turns UTF-16 with a byte-order mark into UTF-8, and passes all else on.
    let mut decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(bytes);
    let mut decoded = Vec::new();
    decoder
        .read_to_end(&mut decoded)
        .map_err(|error| error.to_string())?;

    let text = String::from_utf8(decoded).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = valid.split(|&byte| byte == b'\n').count();
        format!("line {line} is not UTF-8; save the file as UTF-8")
    })?;
    let was_utf16 = str::from_utf8(bytes).is_err();
    if was_utf16 && text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("the file is broken UTF-16; save it as UTF-8".into());
    }
    if text.contains('\0') {
        return Err(
            "the file holds NUL bytes, as UTF-16 without a byte-order mark and UTF-32 \
                    do; save it as UTF-8"
                .into(),
        );
    }
    Ok(text)
}
