//! The interface to the destination of a log, and its implementation for standard error.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::Duration;

/// The wait before trying a non-blocking pipe again that is full.
const FULL_PIPE_PAUSE: Duration = Duration::from_millis(10);

/// The destination of a log.
pub trait Output: Send + 'static {
    /// Writes the rest of `batch`, and may block. After an error it is called again with the same
    /// batch. It is also called regularly with an empty batch, to detect a file that has gone.
    fn write_batch(&mut self, batch: &mut Batch) -> Result<(), WriteError>;
}

/// Complete lines that are written together.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    /// How much has been written. A retry continues here, so a full disk leaves no broken line.
    pub written: usize,
}

/// The reason why an output cannot be written.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum WriteError {
    /// The problem can be fixed while the gateway runs, as a full disk can.
    #[error("{0}")]
    Recoverable(String),
    /// Nobody can read standard error any more, and only a restart gives the gateway a new one.
    #[error("standard error is closed or deleted")]
    Closed,
}

impl Batch {
    /// Writes the part that has not been written yet.
    pub fn write_to(&mut self, file: &mut impl Write) -> io::Result<()> {
        while self.written < self.bytes.len() {
            match file.write(&self.bytes[self.written..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => sleep(FULL_PIPE_PAUSE),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// The process's standard error.
pub struct StandardError {
    file: File,
    /// A file that never had a name, such as a parent's temporary file, is read through its
    /// descriptor, and so does not count as deleted.
    had_name: bool,
}

impl StandardError {
    /// Duplicates the descriptor of standard error.
    pub fn open() -> io::Result<Self> {
        let file = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let metadata = file.metadata()?;
        let had_name = metadata.is_file() && metadata.nlink() > 0;
        Ok(Self { file, had_name })
    }

    fn is_deleted(&self) -> bool {
        self.had_name && self.file.metadata().is_ok_and(|file| file.nlink() == 0)
    }
}

impl Output for StandardError {
    fn write_batch(&mut self, batch: &mut Batch) -> Result<(), WriteError> {
        // Writing to a deleted file would succeed.
        if self.is_deleted() {
            return Err(WriteError::Closed);
        }
        batch
            .write_to(&mut self.file)
            .map_err(|error| match error.kind() {
                ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::NotConnected => {
                    WriteError::Closed
                }
                _ => WriteError::Recoverable(error.to_string()),
            })
    }
}
