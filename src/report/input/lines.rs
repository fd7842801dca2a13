//! Reading of a file's lines in bounded memory, with decompression and decoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;

/// The file name that stands for standard input.
pub const STANDARD_INPUT: &str = "-";
/// The limit on a line, which is far above the longest that the gateway writes.
pub const MAX_LINE_BYTES: usize = 1024 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// A reader for the lines of one file.
pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
}

pub enum Line<'a> {
    Whole(&'a [u8]),
    Overlong,
}

impl Lines {
    /// Opens a file, and counts the bytes that are read from it on `progress`.
    pub fn open(path: &Path, progress: &ProgressBar) -> io::Result<Self> {
        let file = if path == STANDARD_INPUT {
            File::from(io::stdin().as_fd().try_clone_to_owned()?)
        } else {
            File::open(path)?
        };
        if file.is_terminal() {
            return Err(io::Error::other("name the log's files, or pipe the log in"));
        }
        let mut start = Vec::new();
        (&file)
            .take(GZIP_MAGIC.len() as u64)
            .read_to_end(&mut start)?;
        let is_gzip = start == GZIP_MAGIC;
        let mut bytes: Box<dyn Read> = Box::new(progress.wrap_read(Cursor::new(start).chain(file)));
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
}
