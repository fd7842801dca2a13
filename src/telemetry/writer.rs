//! A bounded queue of log lines, and the thread that writes them in batches.

use std::io;
use std::mem::{replace, swap, take};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::timeout;

use super::METRICS;
use super::output::{Batch, Output, WriteError};
use crate::util::lock;

/// An ordinary line or a login is dropped if the queue would grow beyond this.
pub const ORDINARY_LIMIT_BYTES: usize = 4 * 1024 * 1024;
/// The same limit for any other audit event. It is higher, so that those cannot be displaced.
pub const AUDIT_LIMIT_BYTES: usize = 2 * ORDINARY_LIMIT_BYTES;
/// The same limit for a sensitive event. No ordinary user can cause one, so a user who has filled
/// the disk and the queue cannot displace a grant of `admin`.
pub const SENSITIVE_LIMIT_BYTES: usize = 3 * ORDINARY_LIMIT_BYTES;
/// How long lines that nobody waits for may gather, which saves a write and a sync per request.
const BATCH_DELAY: Duration = Duration::from_millis(10);
/// How often an idle output is checked, and a failing one is retried.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest that a request waits for its event. A write that takes longer counts as stalled.
pub const MAX_WAIT: Duration = Duration::from_secs(5);
/// The longest that a login waits for its event.
pub const MAX_LOGIN_WAIT: Duration = Duration::from_millis(100);
/// How long the output counts as too slow after a request has waited in vain, unless a write is fast
/// again. It is longer than the time for which the alert waits.
const TOO_SLOW_FOR: Duration = Duration::from_secs(120);
const STALLED: &str = "a write has not finished within 5 s";

/// Queues the lines for one output.
pub struct LogWriter {
    /// The output's name in messages.
    name: String,
    queue: Mutex<Queue>,
    /// Wakes the writer thread, and anyone who flushes.
    queue_changed: Condvar,
    /// Wakes the requests that wait for their events.
    progress: Notify,
}

/// The end of a queued line, as an offset into everything that was ever queued.
#[derive(Clone, Copy)]
pub struct Position(u64);

/// The error for an event that was not written in time, and may never be.
#[derive(Debug, PartialEq)]
pub struct NotWritten;

#[derive(Default)]
struct Queue {
    /// The lines for the next batch.
    lines: Vec<u8>,
    total_queued: u64,
    /// The furthest position that anyone has waited for.
    total_awaited: u64,
    total_written: u64,
    /// The lines that were dropped since the log last reported a loss.
    dropped: u64,
    /// The error of the current batch's last attempt.
    error: Option<WriteError>,
    /// When the current batch was taken from the queue.
    writing_since: Option<Instant>,
    is_stall_reported: bool,
    /// How long it took to write the last batch that had any lines.
    last_write: Duration,
    /// When a request last waited in vain, although each write may have finished in time.
    last_timeout: Option<Instant>,
    /// The lines of the current batch that have not been written.
    lines_in_batch: usize,
}

impl Queue {
    fn unwritten_bytes(&self) -> usize {
        (self.total_queued - self.total_written) as usize
    }

    fn is_failing(&self) -> bool {
        let is_stalled = |since: Instant| since.elapsed() >= MAX_WAIT;
        self.error.is_some() || self.writing_since.is_some_and(is_stalled)
    }

    fn is_faster_than(&self, limit: Duration) -> bool {
        let current_write = self.writing_since.map(|since| since.elapsed());
        self.last_write.max(current_write.unwrap_or_default()) < limit
    }

    fn is_awaited(&self) -> bool {
        self.total_awaited > self.total_written
    }

    fn count_dropped_line(&mut self) {
        self.dropped += 1;
        METRICS.log_lines_dropped.inc();
    }
}

impl LogWriter {
    /// Creates an empty queue. Nothing is written until [`LogWriter::start`] is called.
    pub fn new(name: String) -> Arc<Self> {
        Arc::new(Self {
            name,
            queue: Mutex::default(),
            queue_changed: Condvar::new(),
            progress: Notify::new(),
        })
    }

    /// Starts the thread that writes to `output` for the rest of the process's life.
    pub fn start(self: &Arc<Self>, output: impl Output) -> io::Result<()> {
        let writer = self.clone();
        let thread = thread::Builder::new().name("log".into());
        thread.spawn(move || writer.run(output))?;
        Ok(())
    }

    /// Queues an ordinary line, or drops it if the queue is full or the output has failed.
    pub fn append_line(&self, line: &str) {
        let mut queue = lock(&self.queue);
        if queue.error.is_some() {
            queue.count_dropped_line();
        } else {
            self.push(&mut queue, line, ORDINARY_LIMIT_BYTES);
        }
    }

    /// Queues an audit event, even if the output is failing. Returns `None` if the queue would grow
    /// beyond `limit_bytes`.
    pub fn append_event(&self, line: &str, limit_bytes: usize) -> Option<Position> {
        self.push(&mut lock(&self.queue), line, limit_bytes)
    }

    fn push(&self, queue: &mut Queue, line: &str, limit_bytes: usize) -> Option<Position> {
        if queue.unwritten_bytes() + line.len() > limit_bytes {
            queue.count_dropped_line();
            return None;
        }
        if queue.lines.is_empty() {
            self.queue_changed.notify_all();
        }
        queue.lines.extend_from_slice(line.as_bytes());
        queue.total_queued += line.len() as u64;
        Some(Position(queue.total_queued))
    }

    /// Ends the batching delay for everything up to `position`.
    fn hurry(&self, position: Position) {
        let mut queue = lock(&self.queue);
        if !queue.is_awaited() {
            self.queue_changed.notify_all();
        }
        queue.total_awaited = queue.total_awaited.max(position.0);
    }

    /// Waits until everything up to `position` is written. It fails after five seconds, or as soon
    /// as the output is known to be failing.
    pub async fn wait_until_written(&self, position: Position) -> Result<(), NotWritten> {
        self.hurry(position);
        let wait = async {
            loop {
                let progress = self.progress.notified();
                if let Some(result) = self.result_at(position) {
                    return result;
                }
                progress.await;
            }
        };
        match timeout(MAX_WAIT, wait).await {
            Ok(result) => result,
            Err(_) => {
                self.report_stall();
                Err(NotWritten)
            }
        }
    }

    /// Waits a moment for `position`, unless the output is too slow for that to help.
    pub async fn wait_briefly(&self, position: Position) {
        if lock(&self.queue).is_faster_than(MAX_LOGIN_WAIT) {
            let _ = timeout(MAX_LOGIN_WAIT, self.wait_until_written(position)).await;
        }
    }

    /// Returns `None` while it is still worth waiting for `position`.
    fn result_at(&self, position: Position) -> Option<Result<(), NotWritten>> {
        let queue = lock(&self.queue);
        if queue.total_written >= position.0 {
            Some(Ok(()))
        } else if queue.is_failing() {
            Some(Err(NotWritten))
        } else {
            None
        }
    }

    fn report_stall(&self) {
        let mut queue = lock(&self.queue);
        queue.last_timeout = Some(Instant::now());
        let was_reported = replace(&mut queue.is_stall_reported, true);
        drop(queue);
        if !was_reported {
            tracing::error!(log = self.name, detail = STALLED, "cannot write the log");
        }
    }

    /// Returns whether the last write failed, or the current one has stalled.
    pub fn is_failing(&self) -> bool {
        lock(&self.queue).is_failing()
    }

    /// Returns whether the output works, and is fast enough for the requests that wait for it.
    pub fn is_healthy(&self) -> bool {
        let queue = lock(&self.queue);
        let is_recent = |time: Instant| time.elapsed() < TOO_SLOW_FOR;
        !queue.is_failing() && !queue.last_timeout.is_some_and(is_recent)
    }

    /// Returns why the queue is full.
    pub fn cause_of_backlog(&self) -> String {
        match &lock(&self.queue).error {
            Some(error) => error.to_string(),
            None => "the log was written too slowly".into(),
        }
    }

    /// Returns whether the output has failed in a way that only a restart can fix.
    pub fn is_closed(&self) -> bool {
        lock(&self.queue).error == Some(WriteError::Closed)
    }

    /// Blocks until every queued line is written, for `limit` at most. Returns how many lines are
    /// still unwritten, or were dropped without a word.
    pub fn flush(&self, limit: Duration) -> u64 {
        let queue = self.block_while(limit, |queue| {
            queue.unwritten_bytes() > 0 || queue.writing_since.is_some()
        });
        queue.dropped + (queue.lines_in_batch + count_lines(&queue.lines)) as u64
    }

    fn block_while(
        &self,
        limit: Duration,
        condition: impl FnMut(&mut Queue) -> bool,
    ) -> MutexGuard<'_, Queue> {
        let queue = lock(&self.queue);
        let result = self
            .queue_changed
            .wait_timeout_while(queue, limit, condition);
        result.unwrap_or_else(PoisonError::into_inner).0
    }

    fn run(&self, mut output: impl Output) {
        let mut batch = Batch::default();
        loop {
            let end = self.take_batch(&mut batch);
            while let Err(error) = output.write_batch(&mut batch) {
                self.fail_batch(&batch, error);
                sleep(POLL_INTERVAL);
            }
            self.finish_batch(end);
            drop(self.block_while(BATCH_DELAY, |queue| !queue.is_awaited()));
        }
    }

    /// Moves the queued lines into `batch`, which stays empty if none arrive for a while.
    fn take_batch(&self, batch: &mut Batch) -> Position {
        batch.bytes.clear();
        batch.written = 0;
        let mut queue = self.block_while(POLL_INTERVAL, |queue| queue.lines.is_empty());
        swap(&mut batch.bytes, &mut queue.lines);
        queue.writing_since = Some(Instant::now());
        queue.lines_in_batch = count_lines(&batch.bytes);
        Position(queue.total_queued)
    }

    fn fail_batch(&self, batch: &Batch, error: WriteError) {
        let mut queue = lock(&self.queue);
        queue.lines_in_batch = count_lines(&batch.bytes[batch.written..]);
        let previous = queue.error.replace(error.clone());
        drop(queue);
        self.progress.notify_waiters();
        if previous.as_ref() != Some(&error) {
            tracing::error!(log = self.name, detail = %error, "cannot write the log");
        }
    }

    fn finish_batch(&self, end: Position) {
        let mut queue = lock(&self.queue);
        if let Some(since) = queue.writing_since
            && end.0 > queue.total_written
        {
            queue.last_write = since.elapsed();
            // A request can have to wait for two writes.
            if queue.last_write < MAX_WAIT / 2 {
                queue.last_timeout = None;
            }
        }
        queue.total_written = end.0;
        queue.lines_in_batch = 0;
        let had_error = queue.error.take().is_some();
        let had_stalled = take(&mut queue.is_stall_reported);
        // The report of a loss is an ordinary line, so it must wait until there is room for it.
        let has_room = queue.unwritten_bytes() < ORDINARY_LIMIT_BYTES / 2;
        let count = if has_room {
            take(&mut queue.dropped)
        } else {
            0
        };
        drop(queue);

        if had_error || had_stalled {
            tracing::info!(log = self.name, "the log is writable again");
        }
        if count > 0 {
            tracing::warn!(count, log = self.name, "log lines dropped");
        }
        lock(&self.queue).writing_since = None;
        self.queue_changed.notify_all();
        self.progress.notify_waiters();
    }
}

fn count_lines(bytes: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', bytes).count()
}

#[cfg(test)]
mod tests;
