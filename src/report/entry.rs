//! One JSON line, of any release.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

/// The gateway's lines that are no request's, as far as they tell its log from another program's.
const EVENTS: [&str; 6] = [
    "listening",
    "reloaded",
    "draining",
    "stopped",
    RULES,
    DROPPED,
];
pub const RULES: &str = "rules in force";
pub const DROPPED: &str = "log lines dropped";

/// A string that is copied only if it has escapes, which `Option<Cow>` alone always is.
#[derive(Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// A log shipper may have made `200.0` or `"200"` of it.
pub struct Whole(pub u64);

impl<'de> Deserialize<'de> for Whole {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = <&RawValue>::deserialize(input)?.get().trim_matches('"');
        let digits = text.strip_suffix(".0").unwrap_or(text);
        digits.parse().map(Self).map_err(de::Error::custom)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct Entry<'a> {
    time: Option<Text<'a>>,
    pub message: Option<Text<'a>>,
    method: Option<Text<'a>>,
    path: Option<Text<'a>>,
    status: Option<Whole>,
    rule: Option<Text<'a>>,
    decision: Option<Text<'a>>,
    reason: Option<Text<'a>>,
    error: Option<Text<'a>>,
    caller: Option<Text<'a>>,
    caller_name: Option<Text<'a>>,
    actor: Option<Text<'a>>,
    owner: Option<Text<'a>>,
    filters: Option<Text<'a>>,
    shown: Option<Vec<Text<'a>>>,
    shown_count: Option<Whole>,
    pub count: Option<Whole>,
    pub rules: Option<&'a RawValue>,
    /// Docker's line around another.
    pub log: Option<Text<'a>>,
    pub stream: Option<Text<'a>>,
    /// journalctl's line around another: text, or bytes, or null for one that it finds too long.
    #[serde(rename = "MESSAGE")]
    pub journal: Option<&'a RawValue>,
}

/// A guarded request that was decided.
pub struct Request<'a> {
    pub time: Timestamp,
    pub method: &'a str,
    pub path: &'a str,
    pub status: u64,
    pub rule: &'a str,
    pub decision: &'a str,
    pub reason: &'a str,
    pub error: Option<&'a str>,
    pub caller: Option<&'a str>,
    pub caller_name: Option<&'a str>,
    pub actor: Option<&'a str>,
    pub owner: Option<&'a str>,
    filters: &'a str,
    pub shown: Option<&'a [Text<'a>]>,
    /// There were more users than it lists.
    pub shows_more: bool,
}

fn text<'a>(field: &'a Option<Text>) -> Option<&'a str> {
    Some(&field.as_ref()?.0)
}

impl Entry<'_> {
    pub fn is_ours(&self) -> bool {
        match text(&self.message) {
            Some("request") => self.status.is_some() && self.path.is_some(),
            message => message.is_some_and(|message| EVENTS.contains(&message)),
        }
    }

    pub fn time(&self) -> Option<Timestamp> {
        text(&self.time)?.parse().ok()
    }

    pub fn request(&self, time: Timestamp) -> Option<Request<'_>> {
        Some(Request {
            time,
            decision: text(&self.decision)?,
            method: text(&self.method).unwrap_or_default(),
            path: text(&self.path)?,
            status: self.status.as_ref()?.0,
            // The first release had only this one, and no field for it.
            rule: text(&self.rule).unwrap_or("trust_list"),
            reason: text(&self.reason).unwrap_or_default(),
            error: text(&self.error),
            caller: text(&self.caller),
            caller_name: text(&self.caller_name),
            actor: text(&self.actor),
            owner: text(&self.owner),
            filters: text(&self.filters).unwrap_or_default(),
            shown: self.shown.as_deref(),
            shows_more: self.shown_count.as_ref().map(|count| count.0)
                > self.shown.as_ref().map(|ids| ids.len() as u64),
        })
    }
}

impl Request<'_> {
    pub fn is_read(&self) -> bool {
        self.method.eq_ignore_ascii_case("GET") || self.method.eq_ignore_ascii_case("HEAD")
    }

    /// The users that it asked about by name, the caller included.
    pub fn named(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let filters = form_urlencoded::parse(self.filters.as_bytes());
        // A filter counts only for a list.
        let filters = filters
            .filter(|_| self.owner.is_none())
            .map(|(_, user)| user);
        self.owner.map(Cow::from).into_iter().chain(filters)
    }
}
