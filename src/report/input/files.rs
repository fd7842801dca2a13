//! Expansion of the command line's `FILE` arguments and `--config` into the files to read.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use super::lines::STANDARD_INPUT;
use crate::config::Config;
use crate::report::say;

/// The root of a file system has this directory, which only root may read.
const LOST_AND_FOUND: &str = "lost+found";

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
        let found = files_in(WalkDir::new(path))?;
        if found.is_empty() {
            return Err(format!("{}: the directory has no files", path.display()));
        }
        files.extend(found);
    }
    Ok(files)
}

fn default_files(config: Option<&Path>) -> Result<Vec<PathBuf>, String> {
    if let Some(config) = config {
        let remedy = "To report without the config, name the log's files instead of --config.";
        match Config::audit_file_in(config).map_err(|error| format!("{error}. {remedy}"))? {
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
    let mut files = files_in(WalkDir::new(directory).max_depth(1))?;
    files.retain(|file| {
        let suffix = file_name(file).strip_prefix(file_name(&audit_file));
        matches!(suffix, Some([] | [b'.' | b'-', ..]))
    });
    Ok(files)
}

fn file_name(path: &Path) -> &[u8] {
    path.file_name().map(OsStr::as_bytes).unwrap_or_default()
}

/// Lists the regular files that `walk` finds, and the links to such files.
fn files_in(walk: WalkDir) -> Result<Vec<PathBuf>, String> {
    let entries = walk.sort_by_file_name().into_iter();
    let mut files = Vec::new();
    for entry in entries.filter_entry(|entry| entry.file_name() != LOST_AND_FOUND) {
        let path = entry.map_err(|error| error.to_string())?.into_path();
        if path.is_file() {
            files.push(path);
        }
    }
    Ok(files)
}
