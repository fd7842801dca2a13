//! Reading of text files in UTF-8 or UTF-16.

use std::io;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Returns the file's text without a byte-order mark, or explains why it cannot be decoded.
pub fn read(file: &Path) -> Result<String, String> {
    let bytes = std::fs::read(file).map_err(|error| format!("cannot read the file: {error}"))?;
    decode(&bytes)
}

pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(bytes);
    io::read_to_string(decoder).map_err(|error| format!("{error}; save the file as UTF-8"))
}
