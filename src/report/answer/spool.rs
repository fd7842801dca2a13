//! The events that wait in a temporary file until the whole log has been read.
//!
//! Only then can `--caller` and `--owner` be applied, and the events be sorted. Memory holds just
//! the position of each selected event.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

/// The spool moves from memory to a temporary file at this size.
const MAX_IN_MEMORY_BYTES: usize = 2 * 1024 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;

/// Writes records of two lines: a head, which decides whether the record is needed, and a body.
pub struct SpoolWriter(io::Result<BufWriter<SpooledTempFile>>);

/// Reads those records.
pub struct SpoolReader {
    file: SpooledTempFile,
    record: Vec<u8>,
}

/// The place of one record.
#[derive(Clone, Copy)]
pub struct Position {
    offset: u64,
    length: usize,
}

impl SpoolWriter {
    pub fn new() -> Self {
        let file = SpooledTempFile::new(MAX_IN_MEMORY_BYTES);
        Self(Ok(BufWriter::with_capacity(BUFFER_BYTES, file)))
    }

    /// Appends a record. An error is kept until [`SpoolWriter::finish`].
    pub fn push(&mut self, head: &impl Serialize, body: &impl Serialize) {
        if let Ok(file) = &mut self.0
            && let Err(error) = write_line(file, head).and_then(|()| write_line(file, body))
        {
            self.0 = Err(error);
        }
    }

    pub fn finish(self) -> io::Result<SpoolReader> {
        Ok(SpoolReader {
            file: self.0?.into_inner()?,
            record: Vec::new(),
        })
    }
}

fn write_line(file: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *file, value)?;
    file.write_all(b"\n")
}

impl SpoolReader {
    /// Calls `visit` with the JSON of each record's head.
    pub fn scan(
        &mut self,
        mut visit: impl FnMut(&[u8], Position) -> io::Result<()>,
    ) -> io::Result<()> {
        self.file.rewind()?;
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, &mut self.file);
        let mut offset = 0;
        loop {
            self.record.clear();
            if reader.read_until(b'\n', &mut self.record)? == 0 {
                return Ok(());
            }
            let length = self.record.len() + reader.skip_until(b'\n')?;
            visit(&self.record, Position { offset, length })?;
            offset += length as u64;
        }
    }

    /// Returns the head and the body of one record.
    pub fn read<'a, Head: Deserialize<'a>, Body: Deserialize<'a>>(
        &'a mut self,
        position: Position,
    ) -> io::Result<(Head, Body)> {
        self.record.resize(position.length, 0);
        self.file.seek(SeekFrom::Start(position.offset))?;
        self.file.read_exact(&mut self.record)?;
        let mut json = serde_json::Deserializer::from_slice(&self.record);
        Ok((Head::deserialize(&mut json)?, Body::deserialize(&mut json)?))
    }
}
