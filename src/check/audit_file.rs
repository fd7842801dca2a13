//! Checks that the audit file can be written.

use std::path::Path;

use super::Findings;
use crate::telemetry::check_audit_file;

/// Checks the file as the current user, without creating or changing it.
pub fn check(path: &Path, findings: &mut Findings) {
    let file = path.display();
    match check_audit_file(path) {
        Ok(()) => findings.ok(format!("the audit file {file} can be written by this user")),
        Err(error) => findings.error(format!(
            "audit_log.file: cannot open {file}: {error}. Create its directory, and give the \
             gateway's user write access to it."
        )),
    }
}
