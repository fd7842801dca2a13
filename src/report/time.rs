//! Times as people give and read them.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

const EXPECTED: &str = "expected a date such as 2026-12-20, a time such as 2026-12-20T14:30 or \
                        14:30, or an age such as 7d";

pub fn start(text: &str) -> Result<Timestamp, &'static str> {
    parse(text, Time::MIN, Timestamp::now()).ok_or(EXPECTED)
}

pub fn end(text: &str) -> Result<Timestamp, &'static str> {
    parse(text, Time::MAX, Timestamp::now()).ok_or(EXPECTED)
}

/// A date stands for its `time_of_day`.
fn parse(text: &str, time_of_day: Time, now: Timestamp) -> Option<Timestamp> {
    let text = text.trim().trim_end_matches(" UTC");
    let civil = if let Ok(exact) = text.parse() {
        return Some(exact);
    } else if !text.contains(':')
        && let Ok(age) =
            humantime::parse_duration(text.trim_start_matches('-').trim_end_matches(" ago"))
    {
        return now.checked_sub(SignedDuration::try_from(age).ok()?).ok();
    } else if text.len() <= "2026-12-20".len() && !text.contains(':') {
        text.parse::<Date>().ok()?.to_datetime(time_of_day)
    } else {
        let today = || {
            Some(
                Offset::UTC
                    .to_datetime(now)
                    .date()
                    .to_datetime(text.parse().ok()?),
            )
        };
        text.parse::<DateTime>().ok().or_else(today)?
    };
    Offset::UTC.to_timestamp(civil).ok()
}

pub fn short(time: Timestamp) -> String {
    time.strftime("%F %T").to_string()
}

/// How often something was in the log, and between when.
#[derive(Clone, Copy)]
pub struct Tally {
    pub count: u64,
    pub first: Timestamp,
    pub last: Timestamp,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            count: 0,
            first: Timestamp::MAX,
            last: Timestamp::MIN,
        }
    }
}

impl Tally {
    pub fn note(&mut self, time: Timestamp) {
        self.add(Self {
            count: 1,
            first: time,
            last: time,
        });
    }

    pub fn add(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        (self.first, self.last) = (self.first.min(other.first), self.last.max(other.last));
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
