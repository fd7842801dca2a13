//! Formats a `tracing` event as one line. tracing-subscriber's own formatters cost several times
//! as much, and its text format lets a client's control characters through.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::sync::Mutex;

use jiff::Timestamp;
use serde::Serialize;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::sink::{Priority, SINK};
use crate::util::{lock, printable};

const USUAL_LINE_BYTES: usize = 1024;

#[derive(Clone, Copy)]
pub enum Style {
    Json,
    Text,
}

pub struct Lines {
    style: Style,
    /// Tells this process's numbers from those of any other.
    run: String,
    last_seq: Mutex<u64>,
}

impl Lines {
    pub fn new(style: Style) -> Self {
        // The standard library seeds this from the operating system.
        let random = RandomState::new().hash_one(());
        Self {
            style,
            run: format!("{random:016x}"),
            last_seq: Mutex::new(0),
        }
    }
}

impl<S: Subscriber> Layer<S> for Lines {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        let mut fields = Fields::new(self.style);
        event.record(&mut fields);
        if !fields.is_numbered {
            SINK.push(&fields.as_line(Timestamp::now(), level), fields.priority);
            return;
        }
        // The lock is held to the end, so that numbers, times and lines all have the same order.
        let mut seq = lock(&self.last_seq);
        *seq += 1;
        fields.text("run", &self.run);
        fields.json("seq", *seq);
        SINK.push(&fields.as_line(Timestamp::now(), level), fields.priority);
    }
}

/// The text of an event's fields. Writes to a `Vec` cannot fail, so their results are dropped.
struct Fields {
    style: Style,
    bytes: Vec<u8>,
    priority: Priority,
    is_numbered: bool,
}

impl Fields {
    fn new(style: Style) -> Self {
        Self {
            style,
            bytes: Vec::with_capacity(USUAL_LINE_BYTES),
            priority: Priority::Ordinary,
            is_numbered: false,
        }
    }

    fn as_line(&self, time: Timestamp, level: Level) -> Vec<u8> {
        let mut line = Vec::with_capacity(USUAL_LINE_BYTES);
        let level = level.as_str();
        let _ = match self.style {
            Style::Json => write!(line, r#"{{"time":"{time:.3}","level":"{level}""#),
            Style::Text => write!(line, "{time:.3} {level}"),
        };
        line.extend_from_slice(&self.bytes);
        line.extend_from_slice(match self.style {
            Style::Json => b"}\n",
            Style::Text => b"\n",
        });
        line
    }

    fn name(&mut self, name: &str) {
        match self.style {
            Style::Json => self.bytes.extend_from_slice(b",\""),
            Style::Text => self.bytes.push(b' '),
        }
        self.bytes.extend_from_slice(name.as_bytes());
        match self.style {
            Style::Json => self.bytes.extend_from_slice(b"\":"),
            Style::Text => self.bytes.push(b'='),
        }
    }

    fn json(&mut self, name: &str, value: impl Serialize) {
        self.name(name);
        let _ = serde_json::to_writer(&mut self.bytes, &value);
    }

    fn encoded(&mut self, name: &str, json: &str) {
        self.name(name);
        self.bytes.extend_from_slice(printable(json).as_bytes());
    }

    fn text(&mut self, name: &str, value: &str) {
        match self.style {
            Style::Json => self.quoted_for_json(name, value),
            Style::Text => self.quoted_for_terminal(name, value),
        }
    }

    fn quoted_for_json(&mut self, name: &str, value: &str) {
        if needs_escapes(value) {
            self.encoded(name, &serde_json::Value::from(value).to_string());
            return;
        }
        self.name(name);
        self.bytes.push(b'"');
        self.bytes.extend_from_slice(value.as_bytes());
        self.bytes.push(b'"');
    }

    fn quoted_for_terminal(&mut self, name: &str, value: &str) {
        let _ = if name == "message" {
            // A message is always a literal of this crate.
            write!(self.bytes, " {value}")
        } else if value
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && byte != b'"')
        {
            write!(self.bytes, " {name}={value}")
        } else {
            write!(self.bytes, " {name}={value:?}")
        };
    }
}

/// A fold has no early exit, and so compiles to vector instructions.
fn needs_escapes(text: &str) -> bool {
    let is_special = |byte: &u8| !matches!(byte, b' '..=b'~') || matches!(byte, b'"' | b'\\');
    text.bytes()
        .fold(false, |found, byte| found | is_special(&byte))
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.text(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.text(field.name(), &format!("{value:?}"));
    }

    fn record_bytes(&mut self, field: &Field, json: &[u8]) {
        self.encoded(field.name(), &String::from_utf8_lossy(json));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        match field.name() {
            "is_kept" if value => self.priority = Priority::Kept,
            "is_kept" => {}
            "is_numbered" => self.is_numbered = value,
            name => self.json(name, value),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.json(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.json(field.name(), value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(style: Style) -> String {
        let mut line = Fields::new(style);
        line.text("message", "request");
        line.text("path", "/a\" b=\n\u{1b}\u{9b}");
        line.json("status", 200);
        String::from_utf8(line.as_line(Timestamp::UNIX_EPOCH, Level::INFO)).unwrap()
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
        let line = line(Style::Json);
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
        assert_eq!(line(Style::Text), format!("{expected}\n"));
    }
}
