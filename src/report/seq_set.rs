//! Which of a run's numbers have been seen. It keeps unbroken ranges, so a log that is in order takes
//! no memory for its length.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::time::Span;

#[derive(Default)]
pub struct Numbers {
    /// By their first number.
    ranges: BTreeMap<u64, Range>,
}

#[derive(Clone, Copy)]
struct Range {
    last: u64,
    times: Span,
}

/// Numbers that are missing between two that are there.
pub struct Hole {
    pub first: u64,
    pub count: u64,
    /// From the line before it to the line after it.
    pub times: Span,
}

impl Numbers {
    /// Tells whether the number is new.
    pub fn insert(&mut self, number: u64, time: Timestamp) -> bool {
        let mut first = number;
        let mut range = Range {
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

    /// How many come before the lowest that has been seen.
    pub fn missing_at_start(&self) -> u64 {
        self.ranges
            .keys()
            .next()
            .map_or(0, |lowest| lowest.saturating_sub(1))
    }

    pub fn holes(&self) -> impl Iterator<Item = Hole> {
        let neighbours = self.ranges.values().zip(self.ranges.iter().skip(1));
        neighbours.map(|(before, (&next, after))| Hole {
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
    fn in_any_order_the_holes_are_the_numbers_that_never_came() {
        let mut rng = fastrand::Rng::with_seed(1);
        let second = |number: u64| Timestamp::from_second(number.cast_signed()).unwrap();
        for _ in 0..500 {
            let mut numbers = Numbers::default();
            let mut seen = BTreeSet::new();
            for _ in 0..rng.usize(1..60) {
                let number = rng.u64(1..30);
                assert_eq!(numbers.insert(number, second(number)), seen.insert(number));
            }
            let mut missing: Vec<_> = (1..=numbers.missing_at_start()).collect();
            for hole in numbers.holes() {
                let next = hole.first + hole.count;
                assert_eq!(
                    hole.times,
                    Span::between(second(hole.first - 1), second(next))
                );
                missing.extend(hole.first..next);
            }
            let expected = (1..*seen.last().unwrap()).filter(|number| !seen.contains(number));
            assert_eq!(missing, Vec::from_iter(expected));
        }
    }
}
