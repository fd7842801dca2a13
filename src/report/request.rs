//! A guarded request, as its line tells of it.

use std::borrow::Cow;

use jiff::Timestamp;

use super::entry::{Entry, text};
use super::legacy;
use crate::policy::{Decision, Outcome, RuleName};

pub struct Request<'a> {
    pub time: Timestamp,
    pub method: &'a str,
    pub path: &'a str,
    pub status: u16,
    pub rule: RuleName,
    /// `None` if the request ended before there was one.
    pub decision: Option<Decision>,
    pub reason: &'a str,
    pub outcome: Outcome,
    pub caller: Option<&'a str>,
    pub actor: Option<&'a str>,
    pub owner: Option<&'a str>,
    pub trustor: Option<&'a str>,
    pub filters: &'a str,
    pub shown: Option<Vec<&'a str>>,
    /// More users' items were shown than `shown` lists.
    pub shows_more: bool,
}

impl<'a> Request<'a> {
    /// `None` if a field has a value that no release writes.
    pub fn read(entry: &'a Entry, time: Timestamp) -> Option<Self> {
        let shown: Option<Vec<_>> = entry
            .shown
            .as_ref()
            .map(|ids| ids.iter().map(|id| &*id.0).collect());
        let listed = shown.as_ref().map_or(0, Vec::len) as u64;
        let mut request = Self {
            time,
            method: text(&entry.method).unwrap_or_default(),
            path: text(&entry.path)?,
            status: entry.status?.0.try_into().ok()?,
            rule: text(&entry.rule)
                .unwrap_or(legacy::ONLY_RULE)
                .parse()
                .ok()?,
            decision: text(&entry.decision).map(str::parse).transpose().ok()?,
            reason: text(&entry.reason).unwrap_or_default(),
            outcome: Outcome::Unknown,
            caller: text(&entry.caller),
            actor: text(&entry.actor),
            owner: text(&entry.owner),
            trustor: text(&entry.trustor),
            filters: text(&entry.filters).unwrap_or_default(),
            shown,
            shows_more: entry.shown_count.is_some_and(|count| count.0 > listed),
        };
        match text(&entry.outcome) {
            Some(outcome) => request.outcome = outcome.parse().ok()?,
            None => legacy::bring_up_to_date(&mut request, text(&entry.error)),
        }
        Some(request)
    }

    pub fn is_read(&self) -> bool {
        self.method.eq_ignore_ascii_case("GET") || self.is_head()
    }

    pub fn is_head(&self) -> bool {
        self.method.eq_ignore_ascii_case("HEAD")
    }

    pub fn is_about_trusts(&self) -> bool {
        matches!(self.rule, RuleName::TrustList | RuleName::SingleTrust)
    }

    pub fn shown(&self) -> &[&'a str] {
        self.shown.as_deref().unwrap_or_default()
    }

    /// The users whom the request names, the caller included. Filters count only for a list.
    pub fn named(&self) -> Vec<Cow<'a, str>> {
        match self.owner {
            Some(owner) => [owner]
                .into_iter()
                .chain(self.trustor)
                .map(Cow::from)
                .collect(),
            None => form_urlencoded::parse(self.filters.as_bytes())
                .map(|(_, user)| user)
                .collect(),
        }
    }
}
