//! Parsing and formatting of times, and spans of time.

use std::fmt;

use jiff::civil::{Date, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use serde::{Serialize, Serializer};

const EXPECTED: &str = "expected a date such as 2026-12-20, a time such as 2026-12-20T14:30 or \
                        14:30, perhaps with an offset such as +02:00, or an age such as 7d";

/// Parses the value of `--since`.
pub fn start(text: &str) -> Result<Timestamp, &'static str> {
    parse(text, Time::MIN, Timestamp::now()).ok_or(EXPECTED)
}

/// Parses the value of `--until`.
pub fn end(text: &str) -> Result<Timestamp, &'static str> {
    parse(text, Time::MAX, Timestamp::now()).ok_or(EXPECTED)
}

/// Parses a date, a time or an age. A date without a time gets `time_of_day`.
fn parse(text: &str, time_of_day: Time, now: Timestamp) -> Option<Timestamp> {
    let text = text.trim().trim_end_matches(" UTC");
    let age = text.trim_start_matches('-').trim_end_matches(" ago");
    if let Ok(age) = humantime::parse_duration(age) {
        return now.checked_sub(SignedDuration::try_from(age).ok()?).ok();
    }
    if let Ok(pieces) = Pieces::parse(text) {
        return instant(&pieces, pieces.date(), time_of_day);
    }
    // A time alone is today's, in its own offset. A bare number is more likely an age without a unit.
    if !text.contains(':') {
        return None;
    }
    let on_any_day = format!("2000-01-01T{}", text.trim_start_matches('T'));
    let pieces = Pieces::parse(&on_any_day).ok()?;
    instant(
        &pieces,
        offset(&pieces)?.to_datetime(now).date(),
        time_of_day,
    )
}

fn instant(pieces: &Pieces, date: Date, time_of_day: Time) -> Option<Timestamp> {
    let civil = date.to_datetime(pieces.time().unwrap_or(time_of_day));
    offset(pieces)?.to_timestamp(civil).ok()
}

/// Returns the offset from UTC. A zone name alone is rejected, because the binary has no time zone
/// database.
fn offset(pieces: &Pieces) -> Option<Offset> {
    match pieces.to_numeric_offset() {
        None if pieces.time_zone_annotation().is_some() => None,
        stated => Some(stated.unwrap_or(Offset::UTC)),
    }
}

/// Formats a time to the second.
pub fn short(time: Timestamp) -> String {
    time.strftime("%F %T").to_string()
}

/// Formats a time as precisely as the log has it, so that it can be used with `--since` or
/// `--until`.
pub fn exact(time: Timestamp) -> String {
    match time.subsec_nanosecond() {
        0 => short(time),
        _ => time.strftime("%F %T%.3f").to_string(),
    }
}

/// An interval of time that includes both of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Span {
    #[serde(serialize_with = "to_the_millisecond")]
    pub first: Timestamp,
    #[serde(serialize_with = "to_the_millisecond")]
    pub last: Timestamp,
}

fn to_the_millisecond<S: Serializer>(time: &Timestamp, output: S) -> Result<S::Ok, S::Error> {
    output.collect_str(&format_args!("{time:.3}"))
}

impl Span {
    /// The empty span, which is the identity for [`Span::join`].
    pub const EMPTY: Self = Self {
        first: Timestamp::MAX,
        last: Timestamp::MIN,
    };

    pub fn at(time: Timestamp) -> Self {
        Self {
            first: time,
            last: time,
        }
    }

    /// Returns the span between two times in either order, because a clock can be set back.
    pub fn between(one: Timestamp, other: Timestamp) -> Self {
        Self {
            first: one.min(other),
            last: one.max(other),
        }
    }

    pub fn is_empty(self) -> bool {
        self.first > self.last
    }

    pub fn length(self) -> SignedDuration {
        self.last.duration_since(self.first)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first.max(other.first) <= self.last.min(other.last)
    }

    /// Extends this span to contain `other`.
    pub fn join(&mut self, other: Self) {
        self.first = self.first.min(other.first);
        self.last = self.last.max(other.last);
    }
}

/// Collects spans into the smallest span that contains them all.
impl FromIterator<Span> for Span {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut all = Self::EMPTY;
        for span in spans {
            all.join(span);
        }
        all
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "between {} and {}", exact(self.first), exact(self.last))
    }
}

/// The time that a report is about. Either end may be open.
#[derive(Clone, Copy)]
pub struct Period {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

impl Period {
    pub fn new(since: Option<Timestamp>, until: Option<Timestamp>) -> Result<Self, String> {
        if until.is_some() && since > until {
            return Err("--since is later than --until".into());
        }
        Ok(Self { since, until })
    }

    pub fn contains(self, time: Timestamp) -> bool {
        self.overlaps(Span::at(time))
    }

    pub fn overlaps(self, span: Span) -> bool {
        !span.is_empty()
            && self.since.is_none_or(|since| since <= span.last)
            && self.until.is_none_or(|until| span.first <= until)
    }
}

/// The number of times that something occurs in the log, with its first and last time.
#[derive(Clone, Copy, Serialize)]
pub struct Tally {
    pub count: u64,
    #[serde(flatten)]
    pub span: Span,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            count: 0,
            span: Span::EMPTY,
        }
    }
}

impl Tally {
    pub fn record(&mut self, time: Timestamp) {
        self.add(Self {
            count: 1,
            span: Span::at(time),
        });
    }

    pub fn add(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.span.join(other.span);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_time_has_one_meaning() {
        let now = "2026-12-20T12:00Z".parse().unwrap();
        for (text, expected) in [
            ("2026-12-01", Some("2026-12-01 23:59:59")),
            ("2026-12-01 08:30", Some("2026-12-01 08:30:00")),
            ("2026-12-01T08:30:05.123Z", Some("2026-12-01 08:30:05")),
            ("2026-12-01T08:30+02:00", Some("2026-12-01 06:30:00")),
            ("08:30", Some("2026-12-20 08:30:00")),
            ("08:30+02:00", Some("2026-12-20 06:30:00")),
            ("00:30+13:00", Some("2026-12-20 11:30:00")),
            (
                "2026-12-01T08:30+01:00[Europe/Berlin]",
                Some("2026-12-01 07:30:00"),
            ),
            ("2026-12-01T08:30[Europe/Berlin]", None),
            ("2026-12-01[Europe/Berlin]", None),
            ("08:30[Europe/Berlin]", None),
            ("08:30 CET", None),
            ("7d", Some("2026-12-13 12:00:00")),
            ("-90m", Some("2026-12-20 10:30:00")),
            ("2 hours ago", Some("2026-12-20 10:00:00")),
            ("7", None),
            ("12", None),
            ("01/02/2026", None),
            ("999999years", None),
        ] {
            assert_eq!(
                parse(text, Time::MAX, now).map(short).as_deref(),
                expected,
                "{text}"
            );
        }
    }
}
