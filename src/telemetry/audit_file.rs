//! The audit file, which is synced after every batch and follows its path when it is rotated.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::Access;
use serde::{Deserialize, Deserializer};

use super::output::{Batch, Output, WriteError};
use crate::util::values;

const PERMISSION_BITS: u32 = 0o777;
/// A file that is mounted by itself keeps its path after the host has deleted it.
const DELETED: &str = "the file has been deleted, but is still mounted at its path. Mount its \
                       directory instead, and restart the gateway";

/// The `[audit_log]` section.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, expecting = "a table with file")]
pub struct AuditFileSettings {
    pub file: PathBuf,
    /// The file's permissions. Without them, a new file gets 0600 and an existing one keeps its own.
    #[serde(default, deserialize_with = "file_mode")]
    pub file_mode: Option<u32>,
}

/// The output for `[audit_log] file`.
pub struct AuditFile {
    settings: AuditFileSettings,
    current: OpenFile,
    /// Set by SIGHUP.
    should_reopen: Arc<AtomicBool>,
    /// Returns the line that a new file starts with.
    first_line: Box<dyn FnMut() -> String + Send>,
    has_failed_sync: bool,
}

struct OpenFile {
    file: File,
    metadata: Metadata,
}

impl AuditFile {
    /// Opens the file for appending, and creates it if necessary.
    pub fn open(
        settings: &AuditFileSettings,
        should_reopen: Arc<AtomicBool>,
        first_line: impl FnMut() -> String + Send + 'static,
    ) -> io::Result<Self> {
        let mut current = OpenFile::open(settings)?;
        current.prepare(&settings.file);
        Ok(Self {
            settings: settings.clone(),
            current,
            should_reopen,
            first_line: Box::new(first_line),
            has_failed_sync: false,
        })
    }

    fn is_rotated(&self) -> bool {
        !fs::metadata(&self.settings.file).is_ok_and(|at_path| self.current.is_same_file(&at_path))
    }

    /// Opens the path again. If that is another file, `batch` starts over, after a new first line.
    fn reopen(&mut self, batch: &mut Batch) -> io::Result<()> {
        let mut next = OpenFile::open(&self.settings)?;
        if !self.current.is_same_file(&next.metadata) {
            next.prepare(&self.settings.file);
            batch.bytes.splice(..0, (self.first_line)().into_bytes());
            batch.written = 0;
        }
        self.current = next;
        Ok(())
    }

    fn sync(&mut self) -> Result<(), WriteError> {
        // A pipe or a device cannot be synced.
        if !self.current.metadata.is_file() {
            return Ok(());
        }
        let result = self.current.file.sync_data();
        self.has_failed_sync = result.is_err();
        result.map_err(|error| failed_to("sync", &error))
    }
}

impl Output for AuditFile {
    fn write_batch(&mut self, batch: &mut Batch) -> Result<(), WriteError> {
        let mut must_reopen =
            self.should_reopen.swap(false, Ordering::Relaxed) || self.is_rotated();
        loop {
            if must_reopen {
                self.reopen(batch)
                    .map_err(|error| failed_to("open", &error))?;
            }
            // A file that was deleted just now is replaced after the write.
            if self.current.is_deleted() && !self.is_rotated() {
                return Err(WriteError::Recoverable(DELETED.into()));
            }
            if batch.bytes.is_empty() {
                return Ok(());
            }
            if self.has_failed_sync {
                // Linux discards the data of a failed sync, so the batch must be written again.
                // That waits until syncing works, or the file would grow with every retry.
                self.sync()?;
                batch.written = 0;
            }
            batch
                .write_to(&mut self.current.file)
                .map_err(|error| failed_to("write to", &error))?;

            // If the file was rotated during the write, it may have been compressed or deleted
            // without the batch. A repeated event is harmless, because `seq` identifies it.
            must_reopen = self.is_rotated();
            if !must_reopen {
                return self.sync();
            }
        }
    }
}

impl OpenFile {
    fn open(settings: &AuditFileSettings) -> io::Result<Self> {
        let path = &settings.file;
        let mut file = open_options().create(true).mode(0o600).open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            // A pipe reports that its reader has gone only if the gateway is no reader itself. The
            // first handle keeps this from blocking while there is none.
            file = OpenOptions::new().append(true).open(path)?;
        } else if let Some(mode) = settings.file_mode
            && mode != metadata.mode() & PERMISSION_BITS
        {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(Self { file, metadata })
    }

    fn is_deleted(&self) -> bool {
        self.metadata.is_file() && self.file.metadata().is_ok_and(|now| now.nlink() == 0)
    }

    fn is_same_file(&self, other: &Metadata) -> bool {
        self.metadata.dev() == other.dev() && self.metadata.ino() == other.ino()
    }

    /// Ends a line that a crash has cut off, and makes the name of a new file durable. Errors are
    /// ignored here, because the next write or sync reports them.
    fn prepare(&mut self, path: &Path) {
        let mut last_byte = [b'\n'];
        if let Some(offset) = self.metadata.len().checked_sub(1) {
            let _ = self.file.read_exact_at(&mut last_byte, offset);
        }
        if last_byte != [b'\n'] {
            let _ = self.file.write_all(b"\n");
        }
        let _ = File::open(folder_of(path)).and_then(|folder| folder.sync_all());
    }
}

/// Checks that this user could open the audit file. It does not create the file, which would then
/// belong to whoever runs the check.
pub fn check_audit_file(path: &Path) -> Result<(), String> {
    let result = match open_options().open(path) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let may_create = Access::WRITE_OK | Access::EXEC_OK;
            rustix::fs::access(folder_of(path), may_create).map_err(io::Error::from)
        }
        Err(error) => Err(error),
    };
    result.map_err(|error| describe(&error))
}

/// Returns the error's text, with a remedy if its cause is easy to miss.
pub fn describe(error: &io::Error) -> String {
    if error.kind() == ErrorKind::ReadOnlyFilesystem {
        return format!("{error}. Under systemd, add its directory to the unit's ReadWritePaths");
    }
    error.to_string()
}

/// Deserializes permissions that let the gateway read and write, and nobody else write.
fn file_mode<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u32>, D::Error> {
    let expected = "expected \"0600\", \"0640\" or \"0644\", in quotes";
    let mode = values::read(input, expected, |text: String| {
        let mode = u32::from_str_radix(text.trim(), 8).ok()?;
        matches!(mode, 0o600 | 0o640 | 0o644).then_some(mode)
    })?;
    Ok(Some(mode))
}

fn open_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).append(true);
    options
}

fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if folder != "" => folder,
        _ => Path::new("."),
    }
}

fn failed_to(action: &str, error: &io::Error) -> WriteError {
    WriteError::Recoverable(format!("cannot {action} the file: {}", describe(error)))
}

#[cfg(test)]
mod tests;
