//! The schema of the audit log, which the gateway writes and the reports read.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Deref;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::value::RawValue;

use crate::policy::{Decision, Outcome, RuleName};

/// One event of the audit log. docs/audit-log.md describes the fields.
///
/// A request that is not audited is logged with the same fields, except for `run` and `seq`. Nearly
/// every field is optional, because each kind of event and each release has its own subset.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct AuditEvent<'a> {
    pub time: LogTime,
    #[serde(skip_deserializing)]
    pub level: Level,
    #[serde(rename = "message")]
    pub kind: EventKind,

    // The HTTP exchange.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Count>,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    pub duration_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub global_request_id: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backend: Option<Text<'a>>,

    // The authorization of a guarded request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<RuleName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller_name: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_status: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller_from_path: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trust_id: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit_id: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner_name: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub concerns: Option<Concerns>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trustor: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trustee: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub domain: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub targets: Option<BTreeMap<Text<'a>, Text<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role_name: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_id: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_type: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filters: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision: Option<Decision>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sensitive: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outside_api: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suppressed: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shown: Option<Vec<Text<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shown_count: Option<Count>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub items: Option<Vec<Text<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_count: Option<Count>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_types: Option<Vec<Text<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub methods: Option<Vec<Text<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity_provider: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit_chain_id: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started_seq: Option<Count>,

    // The life cycle of the process.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(default, deserialize_with = "text_if_any")]
    pub host: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_listen: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(default, deserialize_with = "text_if_any")]
    pub version: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rules: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub temporary_exemptions: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<LogTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connections: Option<Count>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<Count>,

    // The position in the audit log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seq: Option<Count>,
}

/// The `token_status` of a request that had none, or one that Keystone calls invalid.
pub const NO_VALID_TOKEN: &str = "absent_or_invalid";

/// Whose items or account a write may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Concerns {
    /// The users whom the event names.
    Owner,
    /// No particular user, as with a new project.
    Nobody,
    /// The gateway could not find out.
    Anyone,
}

/// Why an event deserves a person's attention. Of those that apply, an event names the first.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Sensitive {
    AdminGranted,
    GroupJoined,
    CatalogChanged,
    FederationChanged,
    SecretShown,
    AccountChanged,
    /// A write that has no action. Without this kind, a spelling could avoid every alert.
    Unclassified,
}

/// The kind of an event, which is its `message`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub enum EventKind {
    #[default]
    #[serde(rename = "request")]
    Request,
    #[serde(rename = "write started")]
    WriteStarted,
    #[serde(rename = "failed attempts suppressed")]
    AttemptsSuppressed,
    #[serde(rename = "listening")]
    Listening,
    #[serde(rename = "rules in force")]
    RulesInForce,
    #[serde(rename = "stopped")]
    Stopped,
    #[serde(rename = "stopped at the deadline")]
    StoppedAtDeadline,
    /// An ordinary line, which reports read because it explains a gap.
    #[serde(rename = "log lines dropped")]
    LinesDropped,
}

/// An event's severity, spelled as `tracing` spells it.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Level {
    #[default]
    Info,
    Warn,
}

/// A string that is borrowed where possible. serde always copies a plain `Option<Cow<str>>`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a, T: Into<Cow<'a, str>>> From<T> for Text<'a> {
    fn from(text: T) -> Self {
        Self(text.into())
    }
}

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// Ignores a value that is not a string. Filebeat, for example, replaces `host` with an object.
fn text_if_any<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Text<'de>>, D::Error> {
    let value = <&RawValue>::deserialize(input)?;
    Ok(serde_json::from_str(value.get()).ok())
}

/// An integer. It is also read from `200.0` and `"200"`, which log shippers make of `200`.
#[derive(Clone, Copy, Serialize)]
#[serde(transparent)]
pub struct Count(pub u64);

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = <&RawValue>::deserialize(input)?.get().trim_matches('"');
        let digits = text.strip_suffix(".0").unwrap_or(text);
        digits.parse().map(Self).map_err(de::Error::custom)
    }
}

/// A time, written in RFC 3339 form in UTC, to the millisecond.
#[derive(Clone, Copy, Default)]
pub struct LogTime(pub Timestamp);

impl LogTime {
    /// Returns the current time.
    pub fn now() -> Self {
        Self(Timestamp::now())
    }
}

impl Serialize for LogTime {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(&format_args!("{:.3}", self.0))
    }
}

impl<'de> Deserialize<'de> for LogTime {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = Text::deserialize(input)?;
        text.parse().map(Self).map_err(de::Error::custom)
    }
}
