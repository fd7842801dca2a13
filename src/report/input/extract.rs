//! Extraction of the gateway's events from whatever a log shipper has put around them.
//!
//! An event is found anywhere in a line of text, or inside any string of a JSON value. Only the
//! joining of split lines knows about particular shippers. Anything that looks like an event and
//! cannot be parsed is reported as damage, and is never skipped silently.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

use super::damage::Damage;
use super::lines::MAX_LINE_BYTES;
use crate::telemetry::{AuditEvent, EventKind};

/// The first characters of every line that the gateway writes.
const START: &str = r#"{"time":""#;
/// The keys under which Docker, Fluent Bit and journald store a line, or a part of one. Podman's
/// journald driver splits lines at 8 KB, and only `journalctl -o json --all` marks the parts.
const LINE_KEYS: [&str; 3] = ["log", "message", "MESSAGE"];
/// The search of a line ends after this many false starts, which bounds its time.
const MAX_FALSE_STARTS: usize = 16;

/// Receives each event, or the reason why a line that may be one cannot be used.
pub trait Visitor: FnMut(Result<AuditEvent, Damage>) {}

impl<F: FnMut(Result<AuditEvent, Damage>)> Visitor for F {}

/// Finds the events in the lines of one file.
#[derive(Default)]
pub struct Extractor {
    /// The beginning of a line that a container runtime has split, for each of its streams.
    unfinished: BTreeMap<String, String>,
}

impl Extractor {
    /// Searches one line. Lines of other programs yield nothing.
    pub fn feed(&mut self, line: &[u8], visit: &mut impl Visitor) {
        let line = String::from_utf8_lossy(line);
        let line = line
            .trim_start_matches('\u{feff}')
            .trim_end_matches(['\r', '\n']);
        match cri_part(line) {
            Some((stream, part)) => self.join(stream, part, visit),
            None => self.search_text(line, visit),
        }
    }

    /// Returns whether the rest of a split line is still missing.
    pub fn has_unfinished_line(&self) -> bool {
        !self.unfinished.is_empty()
    }

    fn search_text(&mut self, text: &str, visit: &mut impl Visitor) {
        let mut unparsed = String::new();
        let mut rest = text;
        let mut false_starts = 0;
        while false_starts < MAX_FALSE_STARTS
            && let Some(start) = next_json(rest)
        {
            let (prefix, json) = rest.split_at(start);
            unparsed.push_str(prefix);
            if is_prose(&unparsed) {
                rest = json;
                break;
            }
            if let Some((event, after)) = parse_prefix::<AuditEvent>(json)
                && is_ours(&event)
            {
                visit(Ok(event));
                rest = after;
            } else if let Some((value, after)) = parse_prefix::<Value>(json) {
                self.search_fields(&value, visit);
                rest = after;
            } else {
                let (first, after) = json.split_at(1);
                unparsed.push_str(first);
                rest = after;
                false_starts += 1;
            }
        }
        unparsed.push_str(rest);
        if let Some(damage) = damage_in(&unparsed) {
            visit(Err(damage));
        }
    }

    fn search_value(&mut self, value: &Value, visit: &mut impl Visitor) {
        if value.get("time").is_some()
            && let Some((event, _)) = parse_prefix::<AuditEvent>(&value.to_string())
            && is_ours(&event)
        {
            visit(Ok(event));
        } else {
            self.search_fields(value, visit);
        }
    }

    /// Searches inside a value that is not itself an event.
    fn search_fields(&mut self, value: &Value, visit: &mut impl Visitor) {
        match value {
            Value::String(text) => self.search_text(text, visit),
            Value::Array(items) => {
                for item in items {
                    self.search_value(item, visit);
                }
            }
            Value::Object(fields) => match damage_in_object(fields) {
                Some(damage) => visit(Err(damage)),
                None => self.search_object(fields, visit),
            },
            _ => {}
        }
    }

    fn search_object(&mut self, fields: &Map<String, Value>, visit: &mut impl Visitor) {
        let stream = fields.get("stream").or(fields.get("CONTAINER_ID"));
        let stream = stream.and_then(Value::as_str).unwrap_or_default();
        for (key, value) in fields {
            if LINE_KEYS.contains(&key.as_str())
                && let Some(part) = text_of(value)
            {
                self.join(stream, &part, visit);
            } else {
                self.search_value(value, visit);
            }
        }
    }

    /// Holds an unfinished event back until the following parts of its stream complete it.
    fn join(&mut self, stream: &str, part: &str, visit: &mut impl Visitor) {
        let mut line = self.unfinished.remove(stream).unwrap_or_default();
        if !line.is_empty() && part.starts_with(START) {
            visit(Err(Damage::Unreadable));
            line.clear();
        }
        line.push_str(part);
        if is_unfinished_event(&line) {
            self.unfinished.insert(stream.to_owned(), line);
        } else {
            self.search_text(&line, visit);
        }
    }
}

/// Returns whether `event` has the fields that the gateway always writes with its kind. Other
/// programs log messages such as `listening` too.
fn is_ours(event: &AuditEvent) -> bool {
    let is_numbered = event.run.is_some() && event.seq.is_some();
    match event.kind {
        EventKind::Request => {
            event.path.is_some() && event.status.is_some() && event.request_id.is_some()
        }
        EventKind::Listening => is_numbered || (event.listen.is_some() && event.version.is_some()),
        EventKind::RulesInForce => event.rules.is_some(),
        EventKind::WriteStarted
        | EventKind::AttemptsSuppressed
        | EventKind::Stopped
        | EventKind::StoppedAtDeadline => is_numbered,
    }
}

/// Returns the offset of the next JSON object, or of a JSON string that holds one.
fn next_json(text: &str) -> Option<usize> {
    let brace = text.find('{')?;
    let is_in_string = text[..brace].ends_with('"') && text[brace..].starts_with(r#"{\""#);
    Some(if is_in_string { brace - 1 } else { brace })
}

/// Parses the JSON value at the start of `text`, and returns it with the text that follows it.
fn parse_prefix<'a, T: Deserialize<'a>>(text: &'a str) -> Option<(T, &'a str)> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter();
    let value = values.next()?.ok()?;
    Some((value, text.get(values.byte_offset()..)?))
}

/// Returns whether `prefix` ends in a message, such as `no such user:`, and not in a shipper's
/// metadata. Another program may quote a user's text, which can imitate an event.
fn is_prose(prefix: &str) -> bool {
    let is_word = |word: &&str| word.len() > 1 && word.chars().all(char::is_alphabetic);
    let text = prefix.trim_end_matches([' ', '"', '\'']);
    let words = text
        .trim_end_matches(':')
        .rsplit(' ')
        .take_while(is_word)
        .count();
    let follows_syslog_tag = text.contains("]: ");
    (words >= 3 && text.ends_with(':')) || (words >= 2 && follows_syslog_tag)
}

/// Splits a line of Kubernetes' CRI format, `TIME STREAM F|P TEXT`, into its stream and its text.
fn cri_part(line: &str) -> Option<(&str, &str)> {
    if line.starts_with('{') {
        return None;
    }
    let mut words = line.splitn(4, ' ').skip(1);
    match (words.next()?, words.next()?) {
        (stream @ ("stdout" | "stderr"), "F" | "P") => Some((stream, words.next()?)),
        _ => None,
    }
}

/// Returns a string, or the array of bytes that journalctl uses for text that is not printable.
fn text_of(value: &Value) -> Option<String> {
    if let Some(text) = value.as_str() {
        return Some(text.to_owned());
    }
    let bytes = Vec::<u8>::deserialize(value).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

fn is_unfinished_event(line: &str) -> bool {
    let may_be_event = line.starts_with(START) || (line.len() > 1 && START.starts_with(line));
    may_be_event
        && line.len() <= MAX_LINE_BYTES
        && !line.ends_with('\n')
        && serde_json::from_str::<IgnoredAny>(line).is_err_and(|error| error.is_eof())
}

/// Recognizes valid JSON that should have been an event, such as one with an unknown `outcome`.
fn damage_in_object(fields: &Map<String, Value>) -> Option<Damage> {
    if fields.get("MESSAGE").is_some_and(Value::is_null) {
        return Some(Damage::LeftOut);
    }
    let has = |key| fields.contains_key(key);
    let looks_like_event = match fields.get("message")?.as_str()? {
        "request" => has("path") && has("request_id"),
        "rules in force" => true,
        _ => has("run") && has("seq"),
    };
    looks_like_event.then_some(Damage::Unreadable)
}

/// Recognizes the remains of an event in text that is not valid JSON.
fn damage_in(text: &str) -> Option<Damage> {
    if text.contains('\0') {
        return Some(Damage::Binary);
    }
    let is_listening_line = text.contains(" INFO listening ") && text.contains(" listen=");
    if is_listening_line || text.contains(" INFO request client=") {
        return Some(Damage::TextFormat);
    }
    // A shipper may have escaped the event, or added spaces to it.
    let bare = text.replace(['\\', ' '], "");
    let fragments = [START, r#""request_id":""#, r#""message":"rulesinforce""#];
    let has_fragment = fragments.iter().any(|fragment| bare.contains(fragment));
    let is_cut_early = text.len() > 1 && START.starts_with(text);
    (has_fragment || is_cut_early).then_some(Damage::Unreadable)
}
