//! Writes log lines from a thread of its own, so that a blocked pipe stalls no request.

use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::METRICS;
use crate::lock;

const CAPACITY_BYTES: usize = 4 * 1024 * 1024;
/// Lets lines gather between writes, which under load saves a system call for each request.
const PAUSE: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Sink {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    is_writing: bool,
}

impl Sink {
    pub fn start(output: impl Write + Send + 'static) -> io::Result<Arc<Self>> {
        let sink = Arc::<Self>::default();
        let writer = sink.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || writer.write_to(output))?;
        Ok(sink)
    }

    /// Queues a whole line, or counts it as dropped if the queue is full.
    pub fn push(&self, line: &[u8]) {
        let mut queue = lock(&self.queue);
        if queue.lines.len() + line.len() > CAPACITY_BYTES {
            return METRICS.log_lines_dropped.inc();
        }
        if queue.lines.is_empty() {
            self.changed.notify_all();
        }
        queue.lines.extend_from_slice(line);
    }

    /// Waits a short while for the queued lines to be written.
    pub fn flush(&self) {
        let is_busy = |queue: &mut Queue| queue.is_writing || !queue.lines.is_empty();
        drop(
            self.changed
                .wait_timeout_while(lock(&self.queue), FLUSH_TIMEOUT, is_busy),
        );
    }

    fn write_to(&self, mut output: impl Write) {
        let mut batch = Vec::new();
        loop {
            let queue = self
                .changed
                .wait_while(lock(&self.queue), |queue| queue.lines.is_empty());
            let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
            std::mem::swap(&mut batch, &mut queue.lines);
            queue.is_writing = true;
            drop(queue);

            if output.write_all(&batch).is_err() {
                let lines = batch.iter().filter(|&&byte| byte == b'\n').count();
                METRICS.log_lines_dropped.inc_by(lines as u64);
            }
            batch.clear();
            lock(&self.queue).is_writing = false;
            self.changed.notify_all();
            std::thread::sleep(PAUSE);
        }
    }
}
