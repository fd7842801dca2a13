//! The fields of one JSON line, of any release, as they are written.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

/// A string that is copied only if it has escapes, which `Option<Cow>` alone always is.
#[derive(Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

pub fn text<'a>(field: &'a Option<Text>) -> Option<&'a str> {
    Some(&field.as_ref()?.0)
}

/// A whole number, of which a log shipper may have made `200.0` or `"200"`.
#[derive(Clone, Copy)]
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
    message: Option<Text<'a>>,
    pub run: Option<Text<'a>>,
    pub seq: Option<Whole>,

    pub method: Option<Text<'a>>,
    pub path: Option<Text<'a>>,
    pub status: Option<Whole>,
    pub rule: Option<Text<'a>>,
    pub decision: Option<Text<'a>>,
    pub reason: Option<Text<'a>>,
    pub outcome: Option<Text<'a>>,
    pub error: Option<Text<'a>>,
    pub caller: Option<Text<'a>>,
    pub caller_name: Option<Text<'a>>,
    pub actor: Option<Text<'a>>,
    pub owner: Option<Text<'a>>,
    pub trustor: Option<Text<'a>>,
    pub filters: Option<Text<'a>>,
    pub shown: Option<Vec<Text<'a>>>,
    pub shown_count: Option<Whole>,

    pub count: Option<Whole>,
    pub rules: Option<&'a RawValue>,
    pub since: Option<Text<'a>>,

    /// Docker's line around another.
    pub log: Option<Text<'a>>,
    pub stream: Option<Text<'a>>,
    /// journalctl's line around another: text, or bytes, or null for one that it finds too long.
    #[serde(rename = "MESSAGE")]
    pub journal: Option<&'a RawValue>,
}

/// The kinds of line that tell the gateway's log from another program's.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Request,
    Start,
    Rules,
    Dropped,
    Stop,
    OtherEvent,
}

impl Entry<'_> {
    /// `None` for any other line.
    pub fn kind(&self) -> Option<Kind> {
        match text(&self.message)? {
            "request" if self.status.is_some() && self.path.is_some() => Some(Kind::Request),
            "listening" => Some(Kind::Start),
            "rules in force" => Some(Kind::Rules),
            "log lines dropped" => Some(Kind::Dropped),
            "stopped" | "stopped at the deadline" => Some(Kind::Stop),
            "reloaded" | "draining" => Some(Kind::OtherEvent),
            _ => None,
        }
    }

    pub fn time(&self) -> Option<Timestamp> {
        text(&self.time)?.parse().ok()
    }

    pub fn is_guarded_request(&self) -> bool {
        self.outcome.is_some() || self.decision.is_some()
    }
}
