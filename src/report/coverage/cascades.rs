//! The deletions that make Keystone delete other users' items too.

use super::notes::Note;
use crate::policy::Outcome;
use crate::report::input::request::Request;
use crate::request::Method;
use crate::request::path::Path;

/// The route of each such deletion, and what it deletes.
const ROUTES: [(&str, &str); 4] = [
    ("projects/*", "project"),
    ("domains/*", "domain"),
    ("OS-FEDERATION/identity_providers/*", "identity provider"),
    ("OS-TRUST/trusts/*", "trust"),
];

/// The number of deletions on each of those routes.
#[derive(Default)]
pub struct Cascades([u64; ROUTES.len()]);

impl Cascades {
    /// Counts `request` if it is such a deletion, and may have succeeded.
    pub fn add(&mut self, request: &Request) {
        let is_own_success = request.outcome == Outcome::Own && request.succeeded();
        let may_have_succeeded = request.outcome.took_effect() || is_own_success;
        if !may_have_succeeded || request.method != Method::Delete {
            return;
        }
        let path = Path::of(request.path().as_bytes());
        for ((route, _), count) in ROUTES.iter().zip(&mut self.0) {
            *count += u64::from(path.matches(route));
        }
    }

    /// Returns the note about them, if there were any.
    pub fn note(&self) -> Option<Note> {
        let mut counts = Vec::new();
        for ((_, kind), count) in ROUTES.iter().zip(self.0) {
            match count {
                0 => {}
                1 => counts.push(format!("1 {kind}")),
                _ => counts.push(format!("{count} {kind}s")),
            }
        }
        (!counts.is_empty()).then_some(Note::CascadingDeletions(counts))
    }
}
