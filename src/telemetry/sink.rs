//! Writes log lines from a thread of its own, so that a blocked pipe stalls no request.

use std::io;
use std::mem::{swap, take};
use std::sync::{Condvar, LazyLock, Mutex, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::METRICS;
use super::access::MAX_SHOWN;
use super::output::{Output, Trouble};
use crate::util::lock;

/// For ordinary lines, and as much again for those that are to be kept.
const CAPACITY_BYTES: usize = 4 * 1024 * 1024;
/// A request's line, and then each user that it lists.
const LINE_BYTES: usize = 2 * 1024;
const USER_BYTES: usize = 68;
/// Lets lines gather between writes, which under load saves a system call for each request.
const PAUSE: Duration = Duration::from_millis(10);
/// Between tries at an output that fails, and between looks at one that is idle.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// A reader that has taken no batch for this long has stalled.
const STALLED_AFTER: Duration = Duration::from_secs(5);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

pub static SINK: LazyLock<Sink> = LazyLock::new(Sink::default);

#[derive(Default)]
pub struct Sink {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// The line is dropped if the queue is full or the log is failing.
    Ordinary,
    Kept,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// What is in `lines`, and what the thread is writing.
    unwritten: Bytes,
    reserved_bytes: usize,
    /// The lines lost since the log last said so.
    dropped: u64,
    trouble: Option<Trouble>,
    writing_since: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Bytes {
    ordinary: usize,
    kept: usize,
}

/// Room for one line that must be kept. Hold it until that is logged.
pub struct Room {
    bytes: usize,
}

impl Room {
    /// For a request that is about to show or change what is another's. Its line lists `users`.
    pub fn reserve(users: usize) -> Option<Self> {
        let bytes = LINE_BYTES + users.min(MAX_SHOWN) * USER_BYTES;
        Self::within(CAPACITY_BYTES, bytes)
    }

    /// For a try that came to nothing. Any user can make those, so they leave half of the room.
    pub fn spare() -> Option<Self> {
        Self::within(CAPACITY_BYTES / 2, LINE_BYTES)
    }

    fn within(limit: usize, bytes: usize) -> Option<Self> {
        let mut queue = lock(&SINK.queue);
        if queue.trouble.is_some() || queue.unwritten.kept + queue.reserved_bytes + bytes > limit {
            return None;
        }
        queue.reserved_bytes += bytes;
        Some(Self { bytes })
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        lock(&SINK.queue).reserved_bytes -= self.bytes;
    }
}

impl Sink {
    pub fn start(&'static self, output: Output) -> io::Result<()> {
        let thread = std::thread::Builder::new().name("log".into());
        thread.spawn(|| self.write_to(output))?;
        Ok(())
    }

    /// Queues a whole line, or counts it as dropped.
    pub fn push(&self, line: &[u8], priority: Priority) {
        let mut queue = lock(&self.queue);
        let is_full = queue.unwritten.ordinary + line.len() > CAPACITY_BYTES;
        match priority {
            Priority::Ordinary if is_full || queue.trouble.is_some() => {
                queue.dropped += 1;
                METRICS.log_lines_dropped.inc();
                return;
            }
            Priority::Ordinary => queue.unwritten.ordinary += line.len(),
            Priority::Kept => queue.unwritten.kept += line.len(),
        }
        if queue.lines.is_empty() {
            self.changed.notify_all();
        }
        queue.lines.extend_from_slice(line);
    }

    /// Whether lines are getting out, whatever the cause if not.
    pub fn is_writable(&self) -> bool {
        let queue = lock(&self.queue);
        let has_stalled = queue
            .writing_since
            .is_some_and(|since| since.elapsed() > STALLED_AFTER);
        queue.trouble.is_none() && !has_stalled
    }

    pub fn is_gone(&self) -> bool {
        lock(&self.queue).trouble == Some(Trouble::Gone)
    }

    /// Waits a short while for the queued lines to be written.
    pub fn flush(&self) {
        let is_busy = |queue: &mut Queue| queue.unwritten != Bytes::default() || queue.dropped > 0;
        let waited = self
            .changed
            .wait_timeout_while(lock(&self.queue), FLUSH_TIMEOUT, is_busy);
        drop(waited);
    }

    fn write_to(&self, mut output: Output) {
        let mut batch = Vec::new();
        loop {
            let in_batch = self.wait_for_lines(&output, &mut batch);
            self.write_all(&mut output, &batch);
            batch.clear();

            let count = take(&mut lock(&self.queue).dropped);
            if count > 0 {
                tracing::warn!(is_kept = true, count, "log lines dropped");
            }
            self.note_written(in_batch);
            sleep(PAUSE);
        }
    }

    /// Moves all queued lines into the empty `batch`, once there is anything to say.
    fn wait_for_lines(&self, output: &Output, batch: &mut Vec<u8>) -> Bytes {
        loop {
            let is_idle = |queue: &mut Queue| queue.lines.is_empty() && queue.dropped == 0;
            let waited = self
                .changed
                .wait_timeout_while(lock(&self.queue), LOOK_INTERVAL, is_idle);
            let (mut queue, wait) = waited.unwrap_or_else(PoisonError::into_inner);
            if !wait.timed_out() {
                swap(batch, &mut queue.lines);
                queue.writing_since = Some(Instant::now());
                return queue.unwritten;
            }
            drop(queue);
            // Otherwise it would take the loss of a line to notice.
            if output.is_deleted() {
                lock(&self.queue).trouble = Some(Trouble::Gone);
            }
        }
    }

    fn note_written(&self, written: Bytes) {
        let mut queue = lock(&self.queue);
        queue.unwritten.ordinary -= written.ordinary;
        queue.unwritten.kept -= written.kept;
        if written != Bytes::default() {
            queue.trouble = None;
        }
        queue.writing_since = None;
        self.changed.notify_all();
    }

    /// Tries until it works: a full disk may be cleared, and the batch may hold lines to be kept.
    fn write_all(&self, output: &mut Output, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match output.write(bytes) {
                Ok(0) => sleep(PAUSE),
                Ok(count) => bytes = &bytes[count..],
                Err(trouble) => {
                    lock(&self.queue).trouble = Some(trouble);
                    sleep(LOOK_INTERVAL);
                }
            }
        }
    }
}
