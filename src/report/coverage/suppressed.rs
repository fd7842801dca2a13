//! The failed attempts that the gateway counted and did not record.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};

use crate::report::time::{Period, Span};
use crate::telemetry::{AuditEvent, BUDGET_INTERVAL};

/// The `failed attempts suppressed` events that concern a period, by the user whom they name.
#[derive(Default)]
pub struct SuppressedAttempts(BTreeMap<Option<String>, Counts>);

#[derive(Default)]
struct Counts {
    attempts: u64,
    /// The number of times that a budget ran out, less the number of counts that followed.
    open_intervals: i64,
}

impl SuppressedAttempts {
    /// Adds an event if its interval can overlap `period`.
    pub fn add(&mut self, event: &AuditEvent, period: Period) {
        let time = event.time.0;
        let interval = SignedDuration::try_from(BUDGET_INTERVAL).unwrap_or_default();
        // The event without a count starts the suppression, and the one with a count ends it.
        let other_end = match event.count {
            None => time.checked_add(interval).unwrap_or(Timestamp::MAX),
            Some(_) => time.checked_sub(interval).unwrap_or(Timestamp::MIN),
        };
        if !period.overlaps(Span::between(time, other_end)) {
            return;
        }
        let user = event.caller.as_deref().map(str::to_owned);
        let counts = self.0.entry(user).or_default();
        match event.count {
            None => counts.open_intervals += 1,
            Some(count) => {
                counts.open_intervals -= 1;
                counts.attempts = counts.attempts.saturating_add(count.0);
            }
        }
    }

    /// Iterates over each user's id, and their number of attempts if the log has all of its counts.
    pub fn by_user(&self) -> impl Iterator<Item = (Option<&str>, Option<u64>)> {
        self.0.iter().map(|(user, counts)| {
            let is_final = counts.open_intervals <= 0;
            (user.as_deref(), is_final.then_some(counts.attempts))
        })
    }
}
