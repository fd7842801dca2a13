//! A guarded request, as the reports see it.

use std::borrow::Cow;

use jiff::Timestamp;

use crate::policy::{Outcome, Reason, RuleName};
use crate::request::Rejection;
use crate::telemetry::{AuditEvent, Text, redact};

/// The event of a guarded request, with the fields that older releases did not log filled in.
pub struct Request<'a> {
    pub event: AuditEvent<'a>,
    pub rule: RuleName,
    pub outcome: Outcome,
}

impl Request<'_> {
    pub fn time(&self) -> Timestamp {
        self.event.time.0
    }

    pub fn method(&self) -> &str {
        self.event.method.as_deref().unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        self.event.path.as_deref().unwrap_or_default()
    }

    pub fn caller(&self) -> Option<&str> {
        self.event.caller.as_deref()
    }

    pub fn actor(&self) -> Option<&str> {
        self.event.actor.as_deref()
    }

    /// Returns the reason, or `None` if the event has none that this release knows.
    pub fn reason(&self) -> Option<Reason> {
        self.event.reason.as_deref()?.parse().ok()
    }

    /// Returns whether Keystone's API gave the client a reply that is not an error.
    pub fn succeeded(&self) -> bool {
        match self.event.status.map(|status| status.0) {
            // The API's own success has the outcome `nothing` only if its reply was inspected.
            Some(200..300) => {
                self.event.outcome != Some(Outcome::Nothing) || self.event.shown.is_some()
            }
            Some(status) => status < 400,
            None => false,
        }
    }

    pub fn is_read(&self) -> bool {
        self.method().eq_ignore_ascii_case("GET") || self.is_head()
    }

    pub fn is_head(&self) -> bool {
        self.method().eq_ignore_ascii_case("HEAD")
    }

    /// Returns whether the rule's items have a second owner, as a trust has.
    pub fn has_second_owner(&self) -> bool {
        let rule = self.rule.rule();
        rule.is_some_and(|rule| rule.item.owner_fields.len() > 1)
    }

    /// Returns the users whom the event lists as `shown`.
    pub fn shown(&self) -> &[Text<'_>] {
        self.event.shown.as_deref().unwrap_or_default()
    }

    /// Returns whether more users' items were shown than the event lists.
    pub fn is_shown_truncated(&self) -> bool {
        let listed = self.shown().len() as u64;
        self.event.shown_count.is_some_and(|count| count.0 > listed)
    }

    /// Returns the users whom the request targets, which may include the caller. Filters count only
    /// for a read that has no `owner`, because Keystone ignores them on a write.
    pub fn targeted_users(&self) -> Vec<Cow<'_, str>> {
        let event = &self.event;
        if event.owner.is_some() || !self.is_read() {
            let users = [&event.owner, &event.trustor, &event.trustee]
                .into_iter()
                .flatten();
            return users.map(|user| Cow::from(&**user)).collect();
        }
        let filters = event.filters.as_deref().unwrap_or_default();
        let pairs = form_urlencoded::parse(filters.as_bytes());
        pairs.map(|(_, user)| user).collect()
    }

    /// Returns whether `rule` guards the request's route. An event names only the rule that made
    /// the decision, and a route can fall under several.
    pub fn is_guarded_by(&self, rule: RuleName) -> bool {
        let path = self.path();
        if rule == self.rule {
            true
        } else if path.contains(redact::HIDDEN) || path.ends_with(redact::CUT) {
            // The route is not known, so any rule for this method may guard it.
            rule.guards_method(self.method())
        } else if self.reason() == Some(Reason::Denied(Rejection::AmbiguousTarget)) {
            rule.may_guard(self.method(), path)
        } else {
            rule.guards(self.method(), path)
        }
    }
}
