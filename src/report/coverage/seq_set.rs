//! A set of sequence numbers. It stores ranges, so a log without gaps takes constant memory.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::report::time::Span;

/// The sequence numbers of one run that have been read.
#[derive(Default)]
pub struct SeqSet {
    /// The ranges of consecutive numbers, by their first number.
    ranges: BTreeMap<u64, SeqRange>,
}

#[derive(Clone, Copy)]
struct SeqRange {
    last: u64,
    times: Span,
}

/// Consecutive numbers that are missing between two events.
pub struct Gap {
    pub count: u64,
    /// The number after the gap.
    pub next: u64,
    /// The time from the event before the gap to the event after it.
    pub times: Span,
}

impl SeqSet {
    /// Adds a number, and returns whether it is new.
    pub fn insert(&mut self, number: u64, time: Timestamp) -> bool {
        let mut first = number;
        let mut range = SeqRange {
            last: number,
            times: Span::at(time),
        };
        if let Some((&start, before)) = self.ranges.range(..=number).next_back() {
            if number <= before.last {
                return false;
            }
            if before.last + 1 == number {
                first = start;
                range.times.join(before.times);
            }
        }
        if let Some(next) = number.checked_add(1)
            && let Some(after) = self.ranges.remove(&next)
        {
            range.last = after.last;
            range.times.join(after.times);
        }
        self.ranges.insert(first, range);
        true
    }

    /// Returns how many numbers come before the lowest one in the set.
    pub fn missing_at_start(&self) -> u64 {
        self.ranges
            .keys()
            .next()
            .map_or(0, |lowest| lowest.saturating_sub(1))
    }

    /// Iterates over the gaps in ascending order.
    pub fn gaps(&self) -> impl Iterator<Item = Gap> {
        self.ranges
            .keys()
            .filter_map(|&first| self.gap_after(first))
    }

    /// Returns the first gap after `number`, which is in the set.
    pub fn gap_after(&self, number: u64) -> Option<Gap> {
        let (_, before) = self.ranges.range(..=number).next_back()?;
        let first = before.last.checked_add(1)?;
        let (&next, after) = self.ranges.range(first..).next()?;
        Some(Gap {
            count: next - first,
            next,
            times: Span::between(before.times.last, after.times.first),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn in_any_order_the_gaps_are_the_numbers_that_never_came() {
        let mut rng = fastrand::Rng::with_seed(1);
        let second = |number: u64| Timestamp::from_second(number.cast_signed()).unwrap();
        for _ in 0..500 {
            let mut seqs = SeqSet::default();
            let mut seen = BTreeSet::new();
            for _ in 0..rng.usize(1..60) {
                let number = rng.u64(1..30);
                assert_eq!(seqs.insert(number, second(number)), seen.insert(number));
            }
            let mut missing: Vec<_> = (1..=seqs.missing_at_start()).collect();
            for gap in seqs.gaps() {
                let before = gap.times.first.as_second().cast_unsigned();
                let next = before + 1 + gap.count;
                assert_eq!(gap.times.last, second(next));
                missing.extend(before + 1..next);
            }
            let expected = (1..*seen.last().unwrap()).filter(|number| !seen.contains(number));
            assert_eq!(missing, Vec::from_iter(expected));
        }
    }
}
