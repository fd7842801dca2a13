//! Standard error, and how it fails.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

pub struct Output {
    file: File,
    /// A file that never had a name, such as a parent's temporary one, is read by its descriptor.
    had_name: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    /// A full disk or the like, which may pass.
    Failing,
    /// Nobody can read what is written, and only a restart gives the gateway another log.
    Gone,
}

impl Output {
    pub fn standard_error() -> io::Result<Self> {
        let file = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let metadata = file.metadata()?;
        let had_name = metadata.is_file() && metadata.nlink() > 0;
        Ok(Self { file, had_name })
    }

    /// Writes to a deleted file succeed, so it takes a look to see that.
    pub fn is_deleted(&self) -> bool {
        self.had_name
            && self
                .file
                .metadata()
                .is_ok_and(|metadata| metadata.nlink() == 0)
    }

    /// Gives the number of bytes written, which is 0 if the reader is only slow.
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize, Trouble> {
        if self.is_deleted() {
            return Err(Trouble::Gone);
        }
        match self.file.write(bytes).map_err(|error| error.kind()) {
            Ok(count @ 1..) => Ok(count),
            Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
            Err(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::NotConnected) => {
                Err(Trouble::Gone)
            }
            Ok(0) | Err(_) => Err(Trouble::Failing),
        }
    }
}
