use std::sync::mpsc::{Receiver, Sender, channel};

use futures_util::FutureExt;

use super::*;

/// An output that shows each attempt to the test, and waits to be told its result.
struct ScriptedOutput {
    attempts: Sender<String>,
    results: Receiver<Result<(), WriteError>>,
}

impl Output for ScriptedOutput {
    fn write_batch(&mut self, batch: &mut Batch) -> Result<(), WriteError> {
        if batch.bytes.is_empty() {
            return Ok(());
        }
        let _ = self
            .attempts
            .send(String::from_utf8_lossy(&batch.bytes).into());
        self.results.recv().unwrap_or(Ok(()))
    }
}

struct Fixture {
    writer: Arc<LogWriter>,
    attempts: Receiver<String>,
    results: Sender<Result<(), WriteError>>,
}

impl Fixture {
    /// Returns a writer that is in the middle of writing one event, and that event's position.
    fn writing() -> (Self, Position) {
        let (attempt_sender, attempts) = channel();
        let (results, result_receiver) = channel();
        let writer = LogWriter::new("test".into());
        let output = ScriptedOutput {
            attempts: attempt_sender,
            results: result_receiver,
        };
        writer.start(output).unwrap();
        let position = writer.append_event("first\n", AUDIT_LIMIT_BYTES).unwrap();
        assert_eq!(attempts.recv().unwrap(), "first\n");
        let fixture = Self {
            writer,
            attempts,
            results,
        };
        (fixture, position)
    }

    fn result_now(&self, position: Position) -> Option<Result<(), NotWritten>> {
        self.writer.wait_until_written(position).now_or_never()
    }
}

#[tokio::test]
async fn an_event_is_written_only_when_its_own_batch_is() {
    let (fixture, first) = Fixture::writing();
    let writer = &fixture.writer;
    writer.append_line("second\n");
    let third = writer.append_event("third\n", AUDIT_LIMIT_BYTES).unwrap();
    assert_eq!(fixture.result_now(first), None);

    fixture.results.send(Ok(())).unwrap();
    assert_eq!(writer.wait_until_written(first).await, Ok(()));
    assert_eq!(fixture.attempts.recv().unwrap(), "second\nthird\n");
    assert_eq!(fixture.result_now(third), None);

    fixture.results.send(Ok(())).unwrap();
    assert_eq!(writer.wait_until_written(third).await, Ok(()));
}

#[tokio::test]
async fn a_failure_ends_all_waiting_and_loses_no_event() {
    let (fixture, first) = Fixture::writing();
    let writer = &fixture.writer;
    let error = WriteError::Recoverable("full".into());
    fixture.results.send(Err(error)).unwrap();
    assert_eq!(writer.wait_until_written(first).await, Err(NotWritten));
    assert!(writer.is_failing() && !writer.is_closed());

    writer.append_line("ordinary\n");
    let second = writer.append_event("second\n", AUDIT_LIMIT_BYTES).unwrap();
    assert_eq!(fixture.result_now(second), Some(Err(NotWritten)));

    assert_eq!(fixture.attempts.recv().unwrap(), "first\n");
    fixture.results.send(Ok(())).unwrap();
    assert_eq!(fixture.attempts.recv().unwrap(), "second\n");
    assert!(!writer.is_failing());
}

#[tokio::test]
async fn nobody_waits_for_a_write_that_has_stalled() {
    let (fixture, first) = Fixture::writing();
    lock(&fixture.writer.queue).writing_since = Some(Instant::now() - MAX_WAIT);
    assert_eq!(fixture.result_now(first), Some(Err(NotWritten)));
}

#[test]
fn the_queue_is_bounded_and_ordinary_lines_leave_room_for_events() {
    let writer = LogWriter::new("test".into());
    let line = "x".repeat(1024);
    for _ in 0..10_000 {
        writer.append_line(&line);
    }
    let accepted = (0..10_000).filter_map(|_| writer.append_event(&line, AUDIT_LIMIT_BYTES));
    assert_eq!(accepted.count(), 4096);

    let queue = lock(&writer.queue);
    assert_eq!(queue.lines.len(), AUDIT_LIMIT_BYTES);
    assert_eq!(queue.dropped, 20_000 - 8192);
}

#[test]
fn a_short_write_continues_where_it_stopped() {
    let mut batch = Batch {
        bytes: "first\n".into(),
        written: 0,
    };
    let mut small_disk = [0; 4];
    assert!(batch.write_to(&mut &mut small_disk[..]).is_err());
    let mut rest = Vec::new();
    batch.write_to(&mut rest).unwrap();
    assert_eq!([&small_disk[..], &rest].concat(), b"first\n");
}
