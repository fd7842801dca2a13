//! Gives a file's lines, however it was compressed or saved, in bounded memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// Many times the longest line that the gateway writes. The rest of a longer one is skipped.
pub const MAX_LINE_BYTES: usize = 1024 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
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

pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    /// The same open file, whose position tells how far the reading is.
    file: File,
}

impl Lines {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = match path == "-" {
            true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
            false => File::open(path)?,
        };
        if file.is_terminal() {
            return Err(io::Error::other("name the log's files, or pipe the log in"));
        }
        let mut start = Vec::new();
        (&file).take(8).read_to_end(&mut start)?;
        if let Some((_, cause)) = OTHER_FORMATS
            .iter()
            .find(|(magic, _)| start.starts_with(magic))
        {
            return Err(io::Error::other(*cause));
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

    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.line.clear();
        // Not `read_until`, whose slower search takes a twentieth of a report's time.
        loop {
            let buffer = self.reader.fill_buf()?;
            let end = memchr::memchr(b'\n', buffer);
            let length = end.map_or(buffer.len(), |at| at + 1);
            let room = MAX_LINE_BYTES - self.line.len();
            self.line.extend_from_slice(&buffer[..length.min(room)]);
            self.reader.consume(length);
            if end.is_some() || length == 0 {
                return Ok((!self.line.is_empty()).then_some(&self.line));
            }
        }
    }

    fn percent_read(&self) -> Option<u64> {
        let position = (&self.file).stream_position().ok()?;
        (100 * position).checked_div(self.file.metadata().ok()?.len())
    }
}

/// A line on a terminal's standard error, once the reading has taken a second.
pub struct Progress {
    next: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    pub fn new() -> Self {
        Self {
            next: (io::stderr().is_terminal()).then(|| Instant::now() + Duration::from_secs(1)),
            is_shown: false,
        }
    }

    pub fn show(&mut self, [index, files]: [usize; 2], number: u64, lines: &Lines) {
        if number % 256 == 1 && self.next.is_some_and(|next| next <= Instant::now()) {
            (self.next, self.is_shown) = (Some(Instant::now() + Duration::from_millis(200)), true);
            let share = lines.percent_read().map(|percent| format!(", {percent}%"));
            let (file, share) = (index + 1, share.unwrap_or_default());
            let _ = write!(
                io::stderr(),
                "\r\x1b[KReading file {file} of {files}: line {number}{share}"
            );
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_shown {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
