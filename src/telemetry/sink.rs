//! Writes log lines from a thread of its own, so that a blocked pipe stalls no request.

use std::io::{self, ErrorKind, Write};
use std::mem::{swap, take};
use std::sync::{Condvar, LazyLock, Mutex, PoisonError};
use std::thread::sleep;
use std::time::Duration;

use super::METRICS;
use super::access::MAX_SHOWN;
use crate::lock::lock;

/// For ordinary lines, and as much again for those that are to be kept.
const CAPACITY_BYTES: usize = 4 * 1024 * 1024;
/// A request's line, and then each user that it lists.
const LINE_BYTES: usize = 2 * 1024;
const USER_BYTES: usize = 68;
/// Lets lines gather between writes, which under load saves a system call for each request.
const PAUSE: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

pub static SINK: LazyLock<Sink> = LazyLock::new(Sink::default);

#[derive(Default)]
pub struct Sink {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// The bytes that are not written yet, ordinary and kept.
    unwritten: [usize; 2],
    reserved: usize,
    /// The lines lost since the log last said so.
    dropped: u64,
    is_failing: bool,
}

/// Room for one line that must be kept. Hold it until that is logged.
pub struct Room(usize);

impl Room {
    /// For a request that is about to show or change what is another's.
    pub fn reserve(users: usize) -> Option<Self> {
        Self::within(
            CAPACITY_BYTES,
            LINE_BYTES + users.min(MAX_SHOWN) * USER_BYTES,
        )
    }

    /// For a try that came to nothing. Any user can make those, so they leave half of the room.
    pub fn spare() -> Option<Self> {
        Self::within(CAPACITY_BYTES / 2, LINE_BYTES)
    }

    fn within(limit: usize, bytes: usize) -> Option<Self> {
        let mut queue = lock(&SINK.queue);
        let fits = !queue.is_failing && queue.unwritten[1] + queue.reserved + bytes <= limit;
        fits.then(|| {
            queue.reserved += bytes;
            Self(bytes)
        })
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        lock(&SINK.queue).reserved -= self.0;
    }
}

impl Sink {
    pub fn start(&'static self, output: impl Write + Send + 'static) -> io::Result<()> {
        let thread = std::thread::Builder::new().name("log".into());
        thread.spawn(|| self.write_to(output)).map(drop)
    }

    /// Queues a whole line. One that need not be kept is counted as dropped if there is no room.
    pub fn push(&self, line: &[u8], is_kept: bool) {
        let mut queue = lock(&self.queue);
        if !is_kept && (queue.is_failing || queue.unwritten[0] + line.len() > CAPACITY_BYTES) {
            queue.dropped += 1;
            return METRICS.log_lines_dropped.inc();
        }
        if queue.lines.is_empty() {
            self.changed.notify_all();
        }
        queue.unwritten[usize::from(is_kept)] += line.len();
        queue.lines.extend_from_slice(line);
    }

    /// Waits a short while for the queued lines to be written.
    pub fn flush(&self) {
        let is_busy = |queue: &mut Queue| queue.unwritten != [0; 2] || queue.dropped > 0;
        drop((self.changed).wait_timeout_while(lock(&self.queue), FLUSH_TIMEOUT, is_busy));
    }

    fn write_to(&self, mut output: impl Write) {
        let mut batch = Vec::new();
        loop {
            let queue = (self.changed).wait_while(lock(&self.queue), |queue| {
                queue.lines.is_empty() && queue.dropped == 0
            });
            let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
            swap(&mut batch, &mut queue.lines);
            let [ordinary, kept] = queue.unwritten;
            drop(queue);

            self.write_all(&mut output, &batch);
            batch.clear();
            let count = take(&mut lock(&self.queue).dropped);
            if count > 0 {
                tracing::warn!(is_kept = true, count, "log lines dropped");
            }
            let mut queue = lock(&self.queue);
            queue.unwritten = [queue.unwritten[0] - ordinary, queue.unwritten[1] - kept];
            queue.is_failing = false;
            drop(queue);
            self.changed.notify_all();
            sleep(PAUSE);
        }
    }

    /// Tries until it works: a full disk may be cleared, and the batch may hold lines to be kept.
    fn write_all(&self, output: &mut impl Write, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match output.write(bytes).map_err(|error| error.kind()) {
                Ok(count @ 1..) => bytes = &bytes[count..],
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => sleep(PAUSE),
                _ => {
                    lock(&self.queue).is_failing = true;
                    sleep(10 * PAUSE);
                }
            }
        }
    }
}
