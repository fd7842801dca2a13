//! Sorting of more records than fit in memory, by an external merge sort.
//!
//! In the temporary file, each record is its [`Order`] and two lines of JSON: its accesses, and the
//! rest of it.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::iter;
use std::ops::Range;

use tempfile::SpooledTempFile;

use super::affected_users::Access;
use super::record::Record;

/// The size of the batches that are sorted in memory.
const BATCH_BYTES: usize = 32 * 1024 * 1024;
/// Up to this size the file stays in memory, so a small report needs no writable directory.
const MAX_IN_MEMORY_BYTES: usize = 2 * 1024 * 1024;

/// A record's time, run and number, as bytes that compare as those do.
type Order = [u8; 32];

/// Collects records, and writes them to a temporary file in sorted batches.
pub struct Sorter {
    /// An error is kept until [`Sorter::finish`].
    sorted: io::Result<Sorted>,
    batch_bytes: usize,
    batch: Vec<u8>,
    places: Vec<(Order, Range<usize>)>,
}

/// The temporary file, and the place of each batch in it.
pub struct Sorted {
    /// All batches share one file, so that a large log needs no more descriptors.
    file: RefCell<SpooledTempFile>,
    batches: Vec<Range<u64>>,
}

impl Sorter {
    pub fn new() -> Self {
        Self {
            sorted: Ok(Sorted {
                file: SpooledTempFile::new(MAX_IN_MEMORY_BYTES).into(),
                batches: Vec::new(),
            }),
            batch_bytes: BATCH_BYTES,
            batch: Vec::new(),
            places: Vec::new(),
        }
    }

    pub fn add(&mut self, record: &Record<&str>) {
        if self.sorted.is_ok()
            && let Err(error) = self.try_add(record)
        {
            self.sorted = Err(error);
        }
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        self.write_batch()?;
        self.sorted
    }

    fn try_add(&mut self, record: &Record<&str>) -> io::Result<()> {
        let start = self.batch.len();
        let order = order_of(record);
        self.batch.extend(order);
        serde_json::to_writer(&mut self.batch, &record.accesses)?;
        self.batch.push(b'\n');
        serde_json::to_writer(&mut self.batch, record)?;
        self.batch.push(b'\n');
        self.places.push((order, start..self.batch.len()));
        if self.batch.len() >= self.batch_bytes {
            self.write_batch()?;
        }
        Ok(())
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let Ok(Sorted { file, batches }) = &mut self.sorted else {
            return Ok(());
        };
        self.places.sort_by_key(|(order, _)| *order);
        let mut writer = BufWriter::new(file.get_mut());
        for (_, place) in self.places.drain(..) {
            writer.write_all(&self.batch[place])?;
        }
        let start = batches.last().map_or(0, |batch| batch.end);
        batches.push(start..start + self.batch.len() as u64);
        self.batch.clear();
        writer.flush()
    }
}

fn order_of(record: &Record<&str>) -> Order {
    let mut order = Order::default();
    let time = record.millisecond.max(0).cast_unsigned();
    order[..8].copy_from_slice(&time.to_be_bytes());
    for (place, byte) in order[8..24]
        .iter_mut()
        .zip(record.run.unwrap_or_default().bytes())
    {
        *place = byte;
    }
    order[24..].copy_from_slice(&record.seq.to_be_bytes());
    order
}

impl Sorted {
    /// Iterates over the records in time order. `select` gets the accesses of each, and returns
    /// those that the record keeps. A record that keeps none is skipped.
    pub fn records(
        &self,
        mut select: impl FnMut(Vec<Access>) -> Vec<Access>,
    ) -> impl Iterator<Item = io::Result<Record>> {
        let reader = |unread: &Range<u64>| {
            BufReader::new(Batch {
                file: &self.file,
                unread: unread.clone(),
            })
        };
        let mut merge = Merge {
            readers: self.batches.iter().map(reader).collect(),
            earliest: BinaryHeap::new(),
            to_advance: (0..self.batches.len()).collect(),
            line: Vec::new(),
        };
        iter::from_fn(move || merge.next(&mut select).transpose())
    }
}

struct Merge<'a> {
    readers: Vec<BufReader<Batch<'a>>>,
    /// The order of each batch's next record.
    earliest: BinaryHeap<Reverse<(Order, usize)>>,
    /// The batches whose next order has yet to be read.
    to_advance: Vec<usize>,
    line: Vec<u8>,
}

impl Merge<'_> {
    fn next(
        &mut self,
        select: &mut impl FnMut(Vec<Access>) -> Vec<Access>,
    ) -> io::Result<Option<Record>> {
        while let Some(batch) = self.earliest_batch()? {
            let accesses = select(serde_json::from_slice(self.read_line(batch)?)?);
            let json = self.read_line(batch)?;
            if !accesses.is_empty() {
                let record: Record = serde_json::from_slice(json)?;
                return Ok(Some(Record { accesses, ..record }));
            }
        }
        Ok(None)
    }

    /// Returns the batch whose next record comes first. The caller must read that record's lines.
    fn earliest_batch(&mut self) -> io::Result<Option<usize>> {
        while let Some(batch) = self.to_advance.pop() {
            let reader = &mut self.readers[batch];
            if !reader.fill_buf()?.is_empty() {
                let mut order = Order::default();
                reader.read_exact(&mut order)?;
                self.earliest.push(Reverse((order, batch)));
            }
        }
        let batch = self.earliest.pop().map(|Reverse((_, batch))| batch);
        self.to_advance.extend(batch);
        Ok(batch)
    }

    fn read_line(&mut self, batch: usize) -> io::Result<&[u8]> {
        self.line.clear();
        self.readers[batch].read_until(b'\n', &mut self.line)?;
        Ok(&self.line)
    }
}

/// Reads one batch.
struct Batch<'a> {
    file: &'a RefCell<SpooledTempFile>,
    unread: Range<u64>,
}

impl Read for Batch<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let file = &mut *self.file.borrow_mut();
        file.seek(SeekFrom::Start(self.unread.start))?;
        let read = file
            .take(self.unread.end - self.unread.start)
            .read(buffer)?;
        self.unread.start += read as u64;
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Outcome, RuleName};
    use crate::report::answer::affected_users::accesses_in;
    use crate::report::answer::users::Users;
    use crate::report::input::request::Request;
    use crate::request::Method;
    use crate::telemetry::AuditEvent;

    #[test]
    fn records_of_many_batches_come_back_in_order_each_time() {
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
            let mut record = Record::of(&request, accesses_in(&request, &mut Users::default()));
            let run = if number % 2 == 0 { "a" } else { "b" };
            record.millisecond = i64::from(number * 37 % 101);
            record.run = Some(run);
            record.seq = u64::from(1000 - number);
            sorter.add(&record);
            expected.push((record.millisecond, Some(run.to_owned()), record.seq));
        }
        expected.sort_unstable();

        let sorted = sorter.finish().unwrap();
        assert!(sorted.batches.len() > 10);
        assert_eq!(sorted.records(|_| Vec::new()).count(), 0);
        let records = sorted.records(|all| all).map(Result::unwrap);
        let orders = Vec::from_iter(records.map(|it| (it.millisecond, it.run, it.seq)));
        assert_eq!(orders, expected);
    }
}
