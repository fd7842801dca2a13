//! Finds the gateway's lines within what journald, syslog, Docker and Kubernetes put around them.
//! What looks like one of them and cannot be read is reported, and never passed over.

use std::mem::take;

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::damage::Damage;
use super::entry::{Entry, text};
use super::input::MAX_LINE_BYTES;

/// How each of the gateway's lines begins.
const START: &str = r#"{"time":""#;

pub enum Found<'a> {
    Ours(&'a Entry<'a>),
    Damaged(Damage),
}

/// Holds the start of a line that a container runtime has split, for each of the two streams.
#[derive(Default)]
pub struct Unwrapper {
    stdout: String,
    stderr: String,
}

/// What a container runtime has stored of a line.
struct Piece<'a> {
    stream: &'a str,
    text: &'a str,
    end: End,
}

enum End {
    OfLine,
    MoreFollows,
    /// Docker leaves the line end off a part, but Fluent Bit leaves it off whole lines too.
    Unmarked,
}

impl Unwrapper {
    /// Other programs' lines give nothing.
    pub fn feed(&mut self, line: &[u8], found: &mut impl FnMut(Found)) {
        let line = String::from_utf8_lossy(line);
        let line = line
            .trim_start_matches('\u{feff}')
            .trim_end_matches(['\r', '\n']);
        if let Some(piece) = kubernetes_piece(line) {
            self.join(&piece, found);
            return;
        }
        let Ok(entry) = serde_json::from_str::<Entry>(after_prefix(line)) else {
            examine(line, found);
            return;
        };
        if let Some(piece) = docker_piece(&entry) {
            self.join(&piece, found);
        } else if let Some(message) = entry.journal {
            read_inner(&journal_text(message), found);
        } else if entry.kind().is_some() {
            found(Found::Ours(&entry));
        } else {
            examine(line, found);
        }
    }

    /// At the end of a file.
    pub fn finish(self, found: &mut impl FnMut(Found)) {
        read_inner(&self.stdout, found);
        read_inner(&self.stderr, found);
    }

    fn join(&mut self, piece: &Piece, found: &mut impl FnMut(Found)) {
        let line = match piece.stream {
            "stderr" => &mut self.stderr,
            _ => &mut self.stdout,
        };
        if !line.is_empty() && piece.text.starts_with(START) {
            read_inner(&take(line), found);
        }
        line.push_str(piece.text);
        let is_whole = match piece.end {
            End::OfLine => true,
            End::MoreFollows => false,
            End::Unmarked => !is_start_of_json(line),
        };
        if is_whole || line.len() > MAX_LINE_BYTES {
            read_inner(&take(line), found);
        }
    }
}

fn is_start_of_json(text: &str) -> bool {
    text.starts_with('{')
        && serde_json::from_str::<IgnoredAny>(text).is_err_and(|error| error.is_eof())
}

/// Kubernetes' files have `TIME STREAM F`, or `P` for a part, before each line.
fn kubernetes_piece(line: &str) -> Option<Piece<'_>> {
    if line.starts_with('{') {
        return None;
    }
    let mut words = line.splitn(4, ' ').skip(1);
    let stream = words
        .next()
        .filter(|word| matches!(*word, "stdout" | "stderr"))?;
    let end = match words.next()? {
        "F" => End::OfLine,
        "P" => End::MoreFollows,
        _ => return None,
    };
    let text = words.next().unwrap_or_default();
    Some(Piece { stream, text, end })
}

fn docker_piece<'a>(entry: &'a Entry) -> Option<Piece<'a>> {
    let log = text(&entry.log)?;
    Some(Piece {
        stream: text(&entry.stream).unwrap_or_default(),
        text: log,
        end: if log.ends_with('\n') {
            End::OfLine
        } else {
            End::Unmarked
        },
    })
}

/// journalctl gives a message as a string, or as an array of bytes.
fn journal_text(message: &RawValue) -> String {
    if let Ok(text) = serde_json::from_str(message.get()) {
        return text;
    }
    let bytes: Vec<u8> = serde_json::from_str(message.get()).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Reads a line that has come out of its envelope.
fn read_inner(line: &str, found: &mut impl FnMut(Found)) {
    match serde_json::from_str::<Entry>(line) {
        Ok(entry) if entry.kind().is_some() => found(Found::Ours(&entry)),
        _ => examine(line, found),
    }
}

/// The JSON at the end of `line`, or nothing.
fn after_prefix(line: &str) -> &str {
    let (prefix, json) = line.split_at(line.find('{').unwrap_or(line.len()));
    if is_known_prefix(prefix) { json } else { "" }
}

/// Another program may quote a user's text that looks like the gateway's line, so what comes before
/// one must have a known shape.
fn is_known_prefix(prefix: &str) -> bool {
    let words: Vec<_> = prefix.split_whitespace().collect();
    let Some((last, before)) = words.split_last() else {
        return true;
    };
    if last.ends_with(':') {
        // syslog and journalctl: a time, the host and `trustgate[7]:`.
        return before.len() <= 6 && !before.iter().any(|word| word.ends_with(':'));
    }
    let is_kubectls = last.starts_with("[pod/") || last.parse::<jiff::Timestamp>().is_ok();
    let is_docker_composes = *last == "|";
    before.len() <= 2 && (is_kubectls || is_docker_composes)
}

/// Looks at a line that did not read as the gateway's.
fn examine(line: &str, found: &mut impl FnMut(Found)) {
    let Some(damage) = damage_in(line) else {
        return;
    };
    found(Found::Damaged(damage));
    // After a crash, the next start's first line follows the one that was cut off.
    if line.starts_with('{')
        && let Some(at @ 1..) = line.rfind(START)
        && serde_json::from_str::<IgnoredAny>(line).is_err()
    {
        read_inner(&line[at..], found);
    }
}

/// `None` for a line that is simply another program's.
fn damage_in(line: &str) -> Option<Damage> {
    if line.contains('\0') || is_misread_as_utf16(line) {
        return Some(Damage::Binary);
    }
    if line.contains(" INFO request client=") || line.contains(" INFO listening listen=") {
        return Some(Damage::TextFormat);
    }

    // An envelope may have escaped the line, or spaced it out.
    let bare = line.replace(['\\', ' '], "");
    if bare.contains(r#""MESSAGE":null"#) {
        return Some(Damage::LeftOut);
    }
    let has_request = bare.contains(r#""message":"request""#) && bare.contains(r#""path":"#);
    let has_rules = bare.contains(r#""message":"rulesinforce""#);
    // Other programs' whole lines may begin as the gateway's do, or have a request's id.
    let is_broken = || serde_json::from_str::<IgnoredAny>(after_prefix(line)).is_err();
    let has_a_part = bare.contains(START)
        || bare.contains(r#""request_id":""#)
        || (line.len() > 1 && START.starts_with(line));
    if has_request || has_rules || (has_a_part && is_broken()) {
        return Some(Damage::Unreadable);
    }
    None
}

/// A file that begins in UTF-16 is decoded so to its end, even if UTF-8 has been appended.
fn is_misread_as_utf16(line: &str) -> bool {
    let has_start = |to_bytes: fn(u16) -> [u8; 2]| {
        let bytes: Vec<u8> = line.encode_utf16().flat_map(to_bytes).collect();
        memchr::memmem::find(&bytes, START.as_bytes()).is_some()
    };
    !line.is_ascii() && (has_start(u16::to_le_bytes) || has_start(u16::to_be_bytes))
}
