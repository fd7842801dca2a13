//! Sorting of more events than fit in memory, by an external merge sort.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::iter;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::event::Event;

/// The size of the batches that are sorted in memory.
const BATCH_BYTES: usize = 32 * 1024 * 1024;

/// An event's time and its number, which orders one replica's events within a millisecond.
type Order = (i64, u64);

/// Collects events, and writes them to a temporary file in sorted batches.
pub struct Sorter {
    /// An error is kept until [`Sorter::finish`].
    sorted: io::Result<Sorted>,
    batch_bytes: usize,
    json: Vec<u8>,
    lines: Vec<(Order, Range<usize>)>,
}

/// The temporary file, and the place of each batch in it.
pub struct Sorted {
    file: File,
    batches: Vec<Range<u64>>,
}

impl Sorter {
    pub fn new() -> Self {
        let batches = Vec::new();
        Self {
            sorted: tempfile::tempfile().map(|file| Sorted { file, batches }),
            batch_bytes: BATCH_BYTES,
            json: Vec::new(),
            lines: Vec::new(),
        }
    }

    pub fn add(&mut self, event: &Event<&str>) {
        if self.sorted.is_ok()
            && let Err(error) = self.try_add(event)
        {
            self.sorted = Err(error);
        }
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        self.write_batch()?;
        self.sorted
    }

    fn try_add(&mut self, event: &Event<&str>) -> io::Result<()> {
        let start = self.json.len();
        serde_json::to_writer(&mut self.json, event)?;
        self.json.push(b'\n');
        let order = (event.millisecond, event.seq);
        self.lines.push((order, start..self.json.len()));
        if self.json.len() >= self.batch_bytes {
            self.write_batch()?;
        }
        Ok(())
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let Ok(Sorted { file, batches }) = &mut self.sorted else {
            return Ok(());
        };
        self.lines.sort_by_key(|&(order, _)| order);
        let mut writer = BufWriter::new(file);
        for (_, line) in self.lines.drain(..) {
            writer.write_all(&self.json[line])?;
        }
        let start = batches.last().map_or(0, |batch| batch.end);
        batches.push(start..start + self.json.len() as u64);
        self.json.clear();
        writer.flush()
    }
}

impl Sorted {
    /// Iterates over all events in time order.
    pub fn events(&self) -> impl Iterator<Item = io::Result<Event>> {
        let mut merge = Merge {
            readers: Vec::from_iter(self.batches.iter().map(|unread| {
                BufReader::new(Batch {
                    file: &self.file,
                    unread: unread.clone(),
                })
            })),
            first_events: self.batches.iter().map(|_| None).collect(),
            earliest: BinaryHeap::new(),
            to_advance: (0..self.batches.len()).collect(),
            line: Vec::new(),
        };
        iter::from_fn(move || merge.next().transpose())
    }
}

struct Merge<'a> {
    readers: Vec<BufReader<Batch<'a>>>,
    /// The next event of each batch.
    first_events: Vec<Option<Event>>,
    earliest: BinaryHeap<Reverse<(Order, usize)>>,
    /// The batches whose next event has yet to be read.
    to_advance: Vec<usize>,
    line: Vec<u8>,
}

impl Merge<'_> {
    fn next(&mut self) -> io::Result<Option<Event>> {
        while let Some(batch) = self.to_advance.pop() {
            self.line.clear();
            if self.readers[batch].read_until(b'\n', &mut self.line)? > 0 {
                let event: Event = serde_json::from_slice(&self.line)?;
                let order = (event.millisecond, event.seq);
                self.earliest.push(Reverse((order, batch)));
                self.first_events[batch] = Some(event);
            }
        }
        let Some(Reverse((_, batch))) = self.earliest.pop() else {
            return Ok(None);
        };
        self.to_advance.push(batch);
        Ok(self.first_events[batch].take())
    }
}

/// Reads one batch. All batches share one file, so that a large log needs no more descriptors.
struct Batch<'a> {
    file: &'a File,
    unread: Range<u64>,
}

impl Read for Batch<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = usize::try_from(self.unread.end - self.unread.start).unwrap_or(usize::MAX);
        let length = buffer.len().min(left);
        let read = self
            .file
            .read_at(&mut buffer[..length], self.unread.start)?;
        self.unread.start += read as u64;
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Outcome, RuleName};
    use crate::report::input::request::Request;
    use crate::request::Method;
    use crate::telemetry::AuditEvent;

    #[test]
    fn events_of_many_batches_come_back_in_order_each_time() {
        let request = Request {
            event: AuditEvent::default(),
            is_in_period: true,
            method: Method::Post,
            rule: RuleName::Logins,
            outcome: Outcome::Login,
        };
        let mut sorter = Sorter::new();
        sorter.batch_bytes = 10_000;
        let mut expected = Vec::new();
        for number in 0..1000_u32 {
            let mut event = Event::of(&request, Vec::new());
            event.millisecond = i64::from(number * 37 % 101);
            event.seq = u64::from(1000 - number);
            sorter.add(&event);
            expected.push((event.millisecond, event.seq));
        }
        expected.sort_unstable();

        let sorted = sorter.finish().unwrap();
        assert!(sorted.batches.len() > 10);
        for _ in 0..2 {
            let events = sorted.events().map(Result::unwrap);
            let orders = Vec::from_iter(events.map(|event| (event.millisecond, event.seq)));
            assert_eq!(orders, expected);
        }
    }
}
