//! What the health checks and the requests have shown about a backend.

use std::time::{Duration, Instant};

use super::Fault;

/// A backend that has owed a reply for this long, and given none, may be stuck.
const SILENCE: Duration = Duration::from_secs(1);
/// After this long, a backend that has fallen silent but passes its checks gets another request.
const SECOND_CHANCE: Duration = Duration::from_secs(10);

/// What the health checks say, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Well,
    Slow,
    Failing,
}

/// `None` before the first check has ended.
pub type Health = Option<Result<(), Fault>>;

#[derive(Default)]
pub struct Vitals {
    verdict: Health,
    has_failed_once: bool,
    pub is_slow: bool,
    /// It has given a reply that is not Keystone's, and must prove itself at its next check.
    pub is_doubted: bool,
    pub is_logged_unhealthy: bool,
    under_way: usize,
    silent_since: Option<Instant>,
    was_last_reply_late: bool,
    /// When it was last chosen, by the count of choices.
    pub last_turn: u64,
}

impl Vitals {
    pub fn standing(&self) -> Standing {
        match self.verdict {
            Some(Err(_)) => Standing::Failing,
            _ if self.is_slow => Standing::Slow,
            _ => Standing::Well,
        }
    }

    /// Slow is unhealthy only beside a backend that is not: a slow cloud is better than none.
    pub fn health(&self, best: Standing) -> Health {
        match self.standing() {
            Standing::Slow if best == Standing::Well => Some(Err(Fault::Slow)),
            _ => self.verdict.clone(),
        }
    }

    pub fn note_check(&mut self, outcome: Result<(), Fault>, now: Instant) {
        // One failure does not unseat a healthy backend, unless it has had all the time there is.
        let is_forgiven = self.verdict == Some(Ok(()))
            && !self.has_failed_once
            && outcome
                .as_ref()
                .is_err_and(|fault| *fault != Fault::Timeout);
        self.has_failed_once = outcome.is_err();
        if outcome.is_ok() && self.under_way == 0 && self.silence(now) >= SECOND_CHANCE {
            self.silent_since = None;
        }
        if !is_forgiven {
            self.verdict = Some(outcome);
        }
    }

    pub fn note_request(&mut self, now: Instant) {
        self.under_way += 1;
        self.silent_since.get_or_insert(now);
    }

    /// `answered_in` is `None` for a request that was given up, which leaves the silence unbroken.
    pub fn note_end(&mut self, answered_in: Option<Duration>, now: Instant) {
        self.under_way -= 1;
        if let Some(time) = answered_in {
            self.was_last_reply_late = time > SILENCE;
            self.silent_since = (self.under_way > 0).then_some(now);
        }
    }

    fn silence(&self, now: Instant) -> Duration {
        (self.silent_since).map_or(Duration::ZERO, |since| now.duration_since(since))
    }

    pub fn is_silent(&self, now: Instant) -> bool {
        self.silence(now) > SILENCE
    }

    /// Whether it would answer at once. Moving requests among slow backends only adds to the load.
    pub fn is_prompt(&self, now: Instant) -> bool {
        self.standing() == Standing::Well && !self.is_silent(now) && !self.was_last_reply_late
    }

    /// The least is the best backend for the next request.
    pub fn rank(&self, now: Instant) -> impl Ord + use<> {
        let load = (self.is_silent(now), self.under_way);
        (self.standing(), load, self.last_turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_two_failed_checks_in_a_row_or_one_timeout() {
        let (pass, fail, timeout) = (Ok(()), Err(Fault::Status(503)), Err(Fault::Timeout));
        for (outcomes, expected) in [
            (&[&fail][..], Standing::Failing),
            (&[&pass, &fail, &pass, &fail], Standing::Well),
            (&[&pass, &fail, &fail], Standing::Failing),
            (&[&pass, &timeout], Standing::Failing),
            (&[&fail, &fail, &pass], Standing::Well),
        ] {
            let mut vitals = Vitals::default();
            for &outcome in outcomes {
                vitals.note_check(outcome.clone(), Instant::now());
            }
            assert_eq!(vitals.standing(), expected, "{outcomes:?}");
        }
    }

    #[test]
    fn a_backend_that_was_given_up_on_stays_silent_until_its_second_chance() {
        let (mut vitals, start) = (Vitals::default(), Instant::now());
        vitals.note_request(start);
        vitals.note_end(None, start + 2 * SILENCE);
        for (after, is_silent) in [(3 * SILENCE, true), (SECOND_CHANCE, false)] {
            vitals.note_check(Ok(()), start + after);
            assert_eq!(vitals.is_silent(start + after), is_silent);
        }
    }

    #[test]
    fn a_backend_that_answers_other_requests_is_not_silent() {
        let (mut vitals, start) = (Vitals::default(), Instant::now());
        let later = start + 5 * SILENCE;
        vitals.note_request(start);
        assert!(vitals.is_silent(later));
        vitals.note_request(later);
        vitals.note_end(Some(Duration::ZERO), later);
        assert!(vitals.is_prompt(later));
    }
}
