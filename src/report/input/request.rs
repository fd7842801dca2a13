//! A guarded request, as the reports see it.

use std::borrow::Cow;
use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::policy::{Outcome, Reason, RuleName};
use crate::report::answer::users::may_be_anyone;
use crate::request::{Method, Rejection};
use crate::telemetry::{AuditEvent, Concerns, Count, Text, redact};

/// The event of a guarded request, with the fields that older releases did not log filled in.
pub struct Request<'a> {
    pub event: AuditEvent<'a>,
    pub is_in_period: bool,
    pub method: Method,
    pub rule: RuleName,
    pub outcome: Outcome,
}

/// The numbers of users and of items that a list held, and that did not fit in its event.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct NotNamed {
    pub users: u64,
    pub items: u64,
}

impl NotNamed {
    pub fn is_zero(&self) -> bool {
        *self == Self::default()
    }

    /// Raises each number to that of `other`.
    pub fn raise_to(&mut self, other: Self) {
        self.users = self.users.max(other.users);
        self.items = self.items.max(other.items);
    }
}

impl Request<'_> {
    pub fn time(&self) -> Timestamp {
        self.event.time.0
    }

    /// Returns the method as the client spelled it.
    pub fn method_as_sent(&self) -> &str {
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
        let has_passed = self.event.status.is_some_and(|status| status.0 < 400);
        has_passed && self.event.outside_api != Some(true)
    }

    pub fn is_read(&self) -> bool {
        self.method.is_read()
    }

    /// Returns whether the caller comes from a path, in a spelling that could be any user's.
    pub fn is_caller_ambiguous(&self) -> bool {
        self.event.caller_from_path == Some(true) && self.caller().is_some_and(may_be_anyone)
    }

    pub fn is_login(&self) -> bool {
        self.outcome == Outcome::Login
    }

    /// Returns whether this is a write that is recorded even if it is to the caller's own items.
    pub fn is_recorded_write(&self) -> bool {
        let event = &self.event;
        let is_own_event = self.outcome == Outcome::Own && event.seq.is_some();
        let has_started = event.started_seq.is_some();
        self.method.is_write() && (self.rule == RuleName::Changes || is_own_event || has_started)
    }

    /// Returns whether this is a write that has no owner to find, such as a new project.
    pub fn concerns_nobody(&self) -> bool {
        self.event.concerns == Some(Concerns::Nobody)
    }

    /// Returns how many users and items the reply held beyond those that the event names.
    pub fn not_named(&self) -> NotNamed {
        let beyond = |count: Option<Count>, listed: &[Text]| {
            count.map_or(0, |count| count.0.saturating_sub(listed.len() as u64))
        };
        NotNamed {
            users: beyond(self.event.shown_count, self.shown()),
            items: beyond(self.event.item_count, self.items()),
        }
    }

    /// Returns the ids that the event lists as `items`.
    pub fn items(&self) -> &[Text<'_>] {
        self.event.items.as_deref().unwrap_or_default()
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
        self.not_named().users > 0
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

    /// Returns whether one of `rules` guards the request's route. No rules stand for all.
    pub fn is_guarded_by_any(&self, rules: &BTreeSet<RuleName>) -> bool {
        rules.is_empty() || rules.iter().any(|&rule| self.is_guarded_by(rule))
    }

    /// Returns whether `rule` guards the request's route. An event names only the rule that made
    /// the decision, and a route can fall under several.
    pub fn is_guarded_by(&self, rule: RuleName) -> bool {
        let path = self.path();
        if rule == self.rule {
            true
        } else if self.is_login() {
            rule == RuleName::Logins
        } else if rule == RuleName::Changes {
            self.method.is_write()
        } else if path.contains(redact::HIDDEN) || path.ends_with(redact::CUT) {
            // The route is not known, so any rule for this method may guard it.
            rule.guards_method(self.method)
        } else if self.reason() == Some(Reason::Denied(Rejection::AmbiguousTarget)) {
            rule.may_guard(self.method, path)
        } else {
            rule.guards(self.method, path)
        }
    }
}
