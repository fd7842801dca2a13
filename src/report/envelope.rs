//! Finds the gateway's lines within what journald, Docker and Kubernetes put around them.

use std::mem::take;

use super::entry::{Entry, Text};
use super::input::MAX_LINE_BYTES;

const START: &str = r#"{"time":""#;

pub enum Found<'a> {
    Ours(&'a Entry<'a>),
    /// It looks like the gateway's, and is cut off, damaged or in an unknown envelope.
    Unreadable,
    /// `journalctl -o json` has left a long message out.
    LeftOut,
    TextFormat,
}

#[derive(Default)]
pub struct Unwrapper {
    /// The start of a line that a container runtime has split, for each of the two streams.
    parts: [String; 2],
}

impl Unwrapper {
    /// Other programs' lines give nothing.
    pub fn feed(&mut self, line: &[u8], found: &mut impl FnMut(Found)) {
        let line = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Into::into);
        let line = line
            .trim_start_matches(['\u{feff}', '\0'])
            .trim_end_matches(['\r', '\n']);
        if !line.starts_with('{')
            && let Some((is_stderr, is_part, rest)) = after_cri_prefix(line)
        {
            return self.join(is_stderr, is_part, rest, found);
        }
        let Ok(entry) = &serde_json::from_str::<Entry>(after_envelope(line)) else {
            return salvage(line, found);
        };
        if let Some(Text(text)) = &entry.log {
            let is_stderr = entry.stream.as_ref().is_some_and(|name| name.0 == "stderr");
            self.join(is_stderr, !text.ends_with(['\n', '}']), text, found);
        } else if let Some(message) = entry.journal {
            let bytes = || String::from_utf8(serde_json::from_str(message.get()).ok()?).ok();
            let text = serde_json::from_str(message.get()).ok().or_else(bytes);
            inner(&text.unwrap_or_default(), found);
        } else if entry.is_ours() {
            found(Found::Ours(entry));
        } else if line.replace(' ', "").contains(r#""MESSAGE":null"#) {
            found(Found::LeftOut);
        }
    }

    /// At the end of a file.
    pub fn finish(self, found: &mut impl FnMut(Found)) {
        self.parts.iter().for_each(|part| inner(part, found));
    }

    fn join(&mut self, is_stderr: bool, is_part: bool, text: &str, found: &mut impl FnMut(Found)) {
        let whole = &mut self.parts[usize::from(is_stderr)];
        whole.push_str(text);
        if !is_part || whole.len() > MAX_LINE_BYTES {
            inner(&take(whole), found);
        }
    }
}

fn inner(line: &str, found: &mut impl FnMut(Found)) {
    match &serde_json::from_str::<Entry>(line) {
        Ok(entry) if entry.is_ours() => found(Found::Ours(entry)),
        Ok(_) => {}
        Err(_) => salvage(line, found),
    }
}

/// The JSON at the end of `line`, or nothing.
fn after_envelope(line: &str) -> &str {
    let (prefix, json) = line.split_at(line.find('{').unwrap_or(line.len()));
    if is_envelope(prefix) { json } else { "" }
}

/// Another program may quote a user's text that looks like the gateway's line, so what comes before
/// one must have a known shape.
fn is_envelope(prefix: &str) -> bool {
    let is_time = |word: &str| word.parse::<jiff::Timestamp>().is_ok();
    let mut words = prefix.split_whitespace();
    match (words.next_back(), words.clone().count()) {
        (None, _) => true,
        // syslog and journalctl: a time, the host and `trustgate[7]:`.
        (Some(last), ..=6) if last.ends_with(':') => !words.any(|word| word.ends_with(':')),
        // `kubectl logs` with --prefix or --timestamps, and `docker compose logs`.
        (Some(last), ..=2) => is_time(last) || last == "|" || last.starts_with("[pod/"),
        _ => false,
    }
}

/// Kubernetes' files have `TIME STREAM F`, or `P` for a part, before each line.
fn after_cri_prefix(line: &str) -> Option<(bool, bool, &str)> {
    let mut words = line.splitn(4, ' ').skip(1);
    let (stream, tag) = (words.next()?, words.next()?);
    let is_cri = matches!(stream, "stdout" | "stderr") && matches!(tag, "F" | "P");
    is_cri.then(|| {
        (
            stream == "stderr",
            tag == "P",
            words.next().unwrap_or_default(),
        )
    })
}

fn salvage(line: &str, found: &mut impl FnMut(Found)) {
    let marks = [START, r#"{\"time\":\""#, r#""request_id":""#];
    let is_cut_short = line.len() > 1 && START.starts_with(line);
    if is_cut_short || marks.iter().any(|mark| line.contains(mark)) {
        found(Found::Unreadable);
        // After a crash, the next start's first line follows the one that was cut off.
        let next = line
            .rfind(START)
            .filter(|&at| at > 0 && line.starts_with(START));
        next.inspect(|&at| inner(&line[at..], found));
    } else if [" INFO request client=", " INFO listening listen="]
        .iter()
        .any(|mark| line.contains(mark))
    {
        found(Found::TextFormat);
    }
}
