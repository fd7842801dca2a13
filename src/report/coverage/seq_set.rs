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
    pub first: u64,
    pub count: u64,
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
        let neighbours = self.ranges.values().zip(self.ranges.iter().skip(1));
        neighbours.map(|(before, (&next, after))| Gap {
            first: before.last + 1,
            count: next - before.last - 1,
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
                let next = gap.first + gap.count;
                assert_eq!(
                    gap.times,
                    Span::between(second(gap.first - 1), second(next))
                );
                missing.extend(gap.first..next);
            }
            let expected = (1..*seen.last().unwrap()).filter(|number| !seen.contains(number));
            assert_eq!(missing, Vec::from_iter(expected));
        }
    }
}
