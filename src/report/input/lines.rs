//! Reading of a file's lines in bounded memory, with decompression and decoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The file name that stands for standard input.
pub const STANDARD_INPUT: &str = "-";
/// The limit on a line, which is far above the longest that the gateway writes.
pub const MAX_LINE_BYTES: usize = 1024 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
/// The magic numbers of formats that cannot be read, each with its remedy.
const OTHER_FORMATS: [(&[u8], &str); 5] = [
    (
        b"\x28\xb5\x2f\xfd",
        "it is compressed with zstd; pipe it through zstdcat",
    ),
    (
        b"\xfd7zXZ",
        "it is compressed with xz; pipe it through xzcat",
    ),
    (b"BZh", "it is compressed with bzip2; pipe it through bzcat"),
    (
        b"PK\x03\x04",
        "it is a zip archive; pipe it through unzip -p",
    ),
    (
        b"LPKSHHRH",
        "it is journald's own file; pipe it through journalctl --file",
    ),
];

/// A reader for the lines of one file.
pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    /// A second handle to the file, whose position shows the progress.
    file: File,
}

pub enum Line<'a> {
    Whole(&'a [u8]),
    Overlong,
}

impl Lines {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = if path == STANDARD_INPUT {
            File::from(io::stdin().as_fd().try_clone_to_owned()?)
        } else {
            File::open(path)?
        };
        if file.is_terminal() {
            return Err(io::Error::other("name the log's files, or pipe the log in"));
        }
        let mut start = Vec::new();
        (&file).take(8).read_to_end(&mut start)?;
        for (magic, remedy) in OTHER_FORMATS {
            if start.starts_with(magic) {
                return Err(io::Error::other(remedy));
            }
        }
        let is_gzip = start.starts_with(b"\x1f\x8b");
        let mut bytes: Box<dyn Read> = Box::new(Cursor::new(start).chain(file.try_clone()?));
        if is_gzip {
            bytes = Box::new(MultiGzDecoder::new(bytes));
        }
        // Only UTF-16 with a byte-order mark, as PowerShell writes it, is changed by this.
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .build(bytes);
        Ok(Self {
            reader: BufReader::with_capacity(BUFFER_BYTES, Box::new(text)),
            line: Vec::new(),
            file,
        })
    }

    pub fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        self.skip_nuls()?;
        self.line.clear();
        let mut limited = self.reader.by_ref().take(MAX_LINE_BYTES as u64);
        let length = limited.read_until(b'\n', &mut self.line)?;
        if length == 0 {
            return Ok(None);
        }
        if length == MAX_LINE_BYTES && !self.line.ends_with(b"\n") {
            self.reader.skip_until(b'\n')?;
            return Ok(Some(Line::Overlong));
        }
        Ok(Some(Line::Whole(&self.line)))
    }

    /// After logrotate's `copytruncate`, a writer that does not append goes on at its old position.
    /// The file then starts with as many NULs as it had bytes.
    fn skip_nuls(&mut self) -> io::Result<()> {
        loop {
            let buffer = self.reader.fill_buf()?;
            let nuls = buffer.iter().take_while(|&&byte| byte == 0).count();
            if nuls == 0 {
                return Ok(());
            }
            self.reader.consume(nuls);
        }
    }

    /// Returns the progress through the file, or `None` for a pipe.
    pub fn percent_read(&self) -> Option<u64> {
        let position = (&self.file).stream_position().ok()?;
        let length = self.file.metadata().ok()?.len();
        position.saturating_mul(100).checked_div(length)
    }
}
