//! The two formats of a log line. Every line is built as JSON, and the text format is derived from
//! that.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, IsTerminal};

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::{AuditEvent, EventKind, Text};
use crate::policy::{Mode, RuleName};
use crate::util::printable;

const USUAL_LINE_BYTES: usize = 1024;
/// Container runtimes split a longer line, and journald splits one of 48 KB.
const MAX_LINE_BYTES: usize = 16_000;

/// The setting `server.log_format`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// Text on a terminal, and JSON elsewhere.
    Auto,
    Json,
    Text,
}

impl LogFormat {
    /// Replaces `Auto` with the format that suits standard error.
    pub(super) fn resolve(self) -> Self {
        match self {
            Self::Auto if io::stderr().is_terminal() => Self::Text,
            Self::Auto => Self::Json,
            format => format,
        }
    }

    /// Converts a JSON line to this format.
    pub(super) fn render(self, json: &str) -> Cow<'_, str> {
        if self != Self::Text {
            return json.into();
        }
        let text = serde_json::Deserializer::from_str(json).deserialize_map(TextLine);
        text.map_or(json.into(), Cow::Owned)
    }
}

/// Serializes `fields` as one line of JSON, in which every unprintable character is escaped.
pub fn json_line(fields: &impl Serialize) -> String {
    let mut bytes = Vec::with_capacity(USUAL_LINE_BYTES);
    // This cannot fail: the output is memory, and every key is a string.
    let _ = serde_json::to_writer(&mut bytes, fields);
    let json = String::from_utf8(bytes).unwrap_or_default();
    let mut line = match printable(&json) {
        Cow::Borrowed(_) => json,
        Cow::Owned(escaped) => escaped,
    };
    line.push('\n');
    line
}

/// Serializes an event. If the line would be too long, it lists fewer `items`, and after those fewer
/// of the `shown` users. Their counts reveal that.
pub fn event_line(event: &mut AuditEvent) -> String {
    loop {
        let line = json_line(event);
        if line.len() <= MAX_LINE_BYTES {
            return line;
        }
        match (&mut event.items, &mut event.shown) {
            (Some(items), _) if !items.is_empty() => shorten(items, line.len() - MAX_LINE_BYTES),
            (_, Some(shown)) if !shown.is_empty() => shown.truncate(shown.len() / 2),
            _ => return line,
        }
    }
}

/// Removes ids from the end, until their JSON is at least `excess` bytes shorter.
fn shorten(ids: &mut Vec<Text>, excess: usize) {
    let mut removed = 0;
    while removed < excess
        && let Some(id) = ids.pop()
    {
        removed += id.len() + r#""","#.len();
    }
}

/// Renders a JSON object as `TIME LEVEL MESSAGE key=value ...`, keeping the order of its keys.
struct TextLine;

impl<'de> Visitor<'de> for TextLine {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<String, A::Error> {
        let mut words = Vec::new();
        let mut left_out: &[&str] = &[];
        while let Some((key, value)) = fields.next_entry::<&str, &RawValue>()? {
            if key == "message" {
                left_out = fields_only_for_reports(value.get());
            }
            if key == "rules" {
                words.extend(modes_of_rules(value.get()));
            } else if !left_out.contains(&key) {
                words.push(text_field(key, value.get()));
            }
        }
        Ok(words.join(" ") + "\n")
    }
}

/// Returns the fields that a start-up line does without. Reports need them, but read only JSON.
fn fields_only_for_reports(message: &str) -> &'static [&'static str] {
    match serde_json::from_str(message) {
        Ok(EventKind::Listening) => &["host", "run", "seq"],
        Ok(EventKind::RulesInForce) => &["host", "listen", "version", "since", "run", "seq"],
        _ => &[],
    }
}

/// Returns `rule=mode` for each rule that is on, with the main rule first.
fn modes_of_rules(json: &str) -> impl Iterator<Item = String> {
    #[derive(Deserialize)]
    struct Settings {
        mode: Mode,
    }

    let rules: BTreeMap<RuleName, Settings> = serde_json::from_str(json).unwrap_or_default();
    let are_on = rules.into_iter().filter(|(_, it)| it.mode != Mode::Off);
    are_on.rev().map(|(rule, it)| format!("{rule}={}", it.mode))
}

fn text_field(key: &str, json: &str) -> String {
    let Ok(text) = serde_json::from_str::<String>(json) else {
        return format!("{key}={json}");
    };
    let is_bare = |byte: u8| byte.is_ascii_graphic() && byte != b'"';
    if matches!(key, "time" | "level" | "message") {
        // These never contain a client's text.
        text
    } else if text.bytes().all(is_bare) {
        format!("{key}={text}")
    } else {
        format!("{key}={text:?}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::Count;

    fn line() -> String {
        event_line(&mut AuditEvent {
            path: Some("/a\" b=\n\u{1b}\u{9b}".into()),
            status: Some(Count(200)),
            ..AuditEvent::default()
        })
    }

    #[test]
    fn a_clients_text_stays_one_json_value() {
        let expected = serde_json::json!({
            "time": "1970-01-01T00:00:00.000Z",
            "level": "INFO",
            "message": "request",
            "path": "/a\" b=\n\u{1b}\u{9b}",
            "status": 200,
        });
        let line = line();
        assert!(line.is_ascii());
        assert_eq!(line.lines().count(), 1);
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&line).unwrap(),
            expected
        );
    }

    #[test]
    fn a_clients_text_cannot_steer_a_terminal() {
        let expected =
            r#"1970-01-01T00:00:00.000Z INFO request path="/a\" b=\n\u{1b}\u{9b}" status=200"#;
        assert_eq!(LogFormat::Text.render(&line()), format!("{expected}\n"));
    }

    #[test]
    fn the_text_format_names_only_the_rules_that_are_on() {
        let policy: crate::policy::Policy = toml::from_str("takeover.mode = 'audit'").unwrap();
        let line = event_line(&mut AuditEvent {
            kind: EventKind::RulesInForce,
            rules: serde_json::value::to_raw_value(&policy.in_force()).ok(),
            seq: Some(Count(2)),
            ..AuditEvent::default()
        });
        assert_eq!(
            LogFormat::Text.render(&line),
            "1970-01-01T00:00:00.000Z INFO rules in force trust_list=enforce takeover=audit\n"
        );
    }

    #[test]
    fn items_get_the_room_that_the_users_leave() {
        let ids = |count| Some(vec!["a".repeat(32).into(); count]);
        let line = event_line(&mut AuditEvent {
            shown: ids(200),
            items: ids(500),
            ..AuditEvent::default()
        });
        let event: AuditEvent = serde_json::from_str(&line).unwrap();
        assert_eq!(event.shown.unwrap().len(), 200);
        assert!((MAX_LINE_BYTES - 35..=MAX_LINE_BYTES).contains(&line.len()));
    }

    #[test]
    fn a_line_that_is_too_long_lists_fewer_users() {
        for (character, expected) in [("a", 200), ("\u{1}", 25), ("\"", 100)] {
            let line = event_line(&mut AuditEvent {
                shown: Some(vec![character.repeat(64).into(); 200]),
                ..AuditEvent::default()
            });
            let event: AuditEvent = serde_json::from_str(&line).unwrap();
            assert!(line.len() <= MAX_LINE_BYTES);
            assert_eq!(event.shown.unwrap().len(), expected);
        }
    }
}
