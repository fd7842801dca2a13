//! Checks that the audit file can be written.

use std::path::Path;

use super::Checklist;
use crate::policy::{Policy, RuleName};
use crate::telemetry::check_audit_file;
use crate::util::enumeration;

/// Checks the file as the current user, without creating or changing it.
pub fn check(path: &Path, checklist: &mut Checklist) {
    let file = path.display();
    match check_audit_file(path) {
        Ok(()) => checklist.ok(format!("the audit file {file} can be written by this user")),
        Err(error) => checklist.error(format!(
            "audit_log.file: cannot open {file}: {error}. Create its directory, and give the \
             gateway's user write access to it."
        )),
    }
}

/// Notes that the events of a rule that only records have no file to go to.
pub fn note_absence(policy: &Policy, checklist: &mut Checklist) {
    let recording = RuleName::all().filter(|&rule| rule.is_record_only() && policy.is_on(rule));
    let rules = Vec::from_iter(recording);
    if !rules.is_empty() {
        checklist.note(format!(
            "audit_log.file is not set, so the events of {} go to standard error, and last only as \
             long as that log does.",
            enumeration(rules, "and")
        ));
    }
}
