//! The schema of the audit log, which the gateway writes and the reports read.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Deref;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::value::RawValue;
use serde_with::skip_serializing_none;

use crate::policy::{Decision, Outcome, RuleName};

/// One event of the audit log. docs/audit-log.md describes the fields.
///
/// A request that is not audited is logged with the same fields, except for `run` and `seq`. Nearly
/// every field is optional, because each kind of event and each release has its own subset.
#[skip_serializing_none]
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct AuditEvent<'a> {
    pub time: LogTime,
    #[serde(skip_deserializing)]
    pub level: Level,
    #[serde(rename = "message")]
    pub kind: EventKind,

    // The HTTP exchange.
    pub client: Option<Text<'a>>,
    pub method: Option<Text<'a>>,
    pub path: Option<Text<'a>>,
    pub status: Option<Count>,
    #[serde(skip_deserializing)]
    pub duration_ms: Option<f64>,
    pub request_id: Option<Text<'a>>,
    pub global_request_id: Option<Text<'a>>,
    #[serde(skip_deserializing)]
    pub span_id: Option<Text<'a>>,
    pub backend: Option<Text<'a>>,

    // The authorization of a guarded request.
    pub rule: Option<RuleName>,
    pub caller: Option<Text<'a>>,
    pub caller_name: Option<Text<'a>>,
    pub token_status: Option<Text<'a>>,
    pub caller_from_path: Option<bool>,
    pub actor: Option<Text<'a>>,
    pub trust_id: Option<Text<'a>>,
    pub audit_id: Option<Text<'a>>,
    pub owner: Option<Text<'a>>,
    pub owner_name: Option<Text<'a>>,
    pub concerns: Option<Concerns>,
    pub trustor: Option<Text<'a>>,
    pub trustee: Option<Text<'a>>,
    pub domain: Option<Text<'a>>,
    pub action: Option<Text<'a>>,
    pub targets: Option<BTreeMap<Text<'a>, Text<'a>>>,
    pub role_name: Option<Text<'a>>,
    pub enabled: Option<bool>,
    pub url: Option<Text<'a>>,
    pub item_id: Option<Text<'a>>,
    pub item_type: Option<Text<'a>>,
    pub filters: Option<Text<'a>>,
    pub decision: Option<Decision>,
    pub reason: Option<Text<'a>>,
    pub comment: Option<Text<'a>>,
    pub change: Option<Text<'a>>,
    pub outcome: Option<Outcome>,
    pub sensitive: Option<Text<'a>>,
    pub outside_api: Option<bool>,
    pub suppressed: Option<bool>,
    pub shown: Option<Vec<Text<'a>>>,
    pub shown_count: Option<Count>,
    pub items: Option<Vec<Text<'a>>>,
    pub item_count: Option<Count>,
    pub item_types: Option<Vec<Text<'a>>>,
    pub methods: Option<Vec<Text<'a>>>,
    pub identity_provider: Option<Text<'a>>,
    pub scope: Option<Text<'a>>,
    pub audit_chain_id: Option<Text<'a>>,
    pub error: Option<Text<'a>>,
    pub detail: Option<Text<'a>>,
    pub started_seq: Option<Count>,

    // The life cycle of the process.
    #[serde(default, deserialize_with = "text_if_any")]
    pub host: Option<Text<'a>>,
    pub listen: Option<Text<'a>>,
    pub admin_listen: Option<Text<'a>>,
    #[serde(skip_deserializing)]
    pub keystone: Option<Text<'a>>,
    #[serde(default, deserialize_with = "text_if_any")]
    pub version: Option<Text<'a>>,
    pub rules: Option<Box<RawValue>>,
    pub temporary_exemptions: Option<Box<RawValue>>,
    pub since: Option<LogTime>,
    pub connections: Option<Count>,
    pub count: Option<Count>,

    // The position in the audit log.
    pub gap_cause: Option<Text<'a>>,
    pub run: Option<Text<'a>>,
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
