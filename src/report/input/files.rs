//! Expansion of the command line's `FILE` arguments and `--config` into the files to read.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::lines::STANDARD_INPUT;
use crate::config::Config;
use crate::report::say;

/// The root of a file system has this directory, which only root may read.
const LOST_AND_FOUND: &[u8] = b"lost+found";

/// Returns the files to read. A directory stands for every file below it.
pub fn to_read(arguments: &[PathBuf], config: Option<&Path>) -> Result<Vec<PathBuf>, String> {
    if arguments.is_empty() {
        return default_files(config);
    }
    let mut files = Vec::new();
    for path in arguments {
        if path == STANDARD_INPUT || !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let found = files_below(path)?;
        if found.is_empty() {
            return Err(format!("{}: the directory has no files", path.display()));
        }
        files.extend(found);
    }
    Ok(files)
}

fn default_files(config: Option<&Path>) -> Result<Vec<PathBuf>, String> {
    if let Some(config) = config {
        match Config::audit_file_in(config).map_err(|error| error.to_string())? {
            Some(audit_file) => return audit_files(&audit_file),
            None => say("The config has no [audit_log] section, so standard input is read."),
        }
    }
    Ok(vec![STANDARD_INPUT.into()])
}

/// Returns the audit file with its rotations. If it is a symbolic link, either the link or its
/// target may be the one that is rotated.
fn audit_files(audit_file: &Path) -> Result<Vec<PathBuf>, String> {
    let mut files = with_rotations(audit_file)?;
    if let Ok(target) = fs::read_link(audit_file) {
        let in_directory = audit_file.with_file_name(target);
        let target = fs::canonicalize(&in_directory).unwrap_or(in_directory);
        files.retain(|file| file_name(file) != file_name(audit_file));
        files.extend(with_rotations(&target)?);
    }
    if files.is_empty() {
        return Err(format!("{}: there is no such file", audit_file.display()));
    }
    Ok(files)
}

/// Returns the audit file, and its rotations such as `audit.log.2.gz` and `audit.log-20261220`.
fn with_rotations(audit_file: &Path) -> Result<Vec<PathBuf>, String> {
    let failed = |error: io::Error| format!("{}: {error}", audit_file.display());
    let audit_file = std::path::absolute(audit_file).map_err(failed)?;
    let directory = audit_file.parent().unwrap_or(&audit_file);
    let mut files = entries_of(directory).map_err(failed)?;
    files.retain(|file| {
        let suffix = file_name(file).strip_prefix(file_name(&audit_file));
        matches!(suffix, Some([] | [b'.' | b'-', ..])) && file.is_file()
    });
    Ok(files)
}

fn file_name(path: &Path) -> &[u8] {
    path.file_name().map(OsStr::as_bytes).unwrap_or_default()
}

/// Lists regular files recursively. Links to directories are not followed, because they can loop.
fn files_below(directory: &Path) -> Result<Vec<PathBuf>, String> {
    let failed = |error| format!("{}: {error}", directory.display());
    let mut files = Vec::new();
    for path in entries_of(directory).map_err(failed)? {
        if path.is_file() {
            files.push(path);
        } else if path.is_dir() && !path.is_symlink() && file_name(&path) != LOST_AND_FOUND {
            files.extend(files_below(&path)?);
        }
    }
    Ok(files)
}

fn entries_of(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(directory)? {
        paths.push(entry?.path());
    }
    paths.sort();
    Ok(paths)
}
