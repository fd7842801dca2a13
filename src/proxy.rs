//! The one path that every request takes, from its head to its log line, on either protocol.
//!
//! ```text
//! admit ─► screen ─► read body ─► judge ─► send ─► check ─► pass the reply on ─┐
//!   │        │          │           │        │       │             │           ├─► log
//!   └────────┴──────────┴─────┬─────┴────────┴───────┴─────────────┘           │
//!                             └─ Stop ─► answer, unless a reply has begun ─────┘
//! ```
//!
//! `screen`, `judge`, `send` and `check` are the gate's. A request also stops, at any step, when it
//! loses its share of the memory.

mod body;
mod downstream;
mod log;
mod reply_writer;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};

pub use downstream::{ClientGone, Downstream, ParsedHead, Part, RejectedHead};

use crate::config::{Config, Cors};
use crate::gate::{Gate, Inbound, Screened, Stop};
use crate::limiter::{Allocation, FairLimiter};
use crate::reply;
use crate::request::Rejection;
use crate::request::head::Framing;
use crate::telemetry::Record;
use crate::upstream::Reply;
use body::BodyLimits;
use downstream::until_client_closes;
use reply_writer::ReplyWriter;

/// How long a shed request may take to send its 503.
pub const SHED_GRACE: Duration = Duration::from_millis(20);
/// The estimated memory of a request's future and sessions.
const REQUEST_BYTES: usize = 8 * 1024;
/// The estimated memory of one header field, excluding its text.
const FIELD_BYTES: usize = 400;

/// The request handler that both protocols share.
pub struct Proxy {
    gate: Gate,
    memory: Arc<FairLimiter>,
    bodies: BodyLimits,
    cors: Cors,
    /// Cancelled at SIGTERM. From then on, each reply closes its connection.
    draining: CancellationToken,
    /// The requests that are waiting for Keystone. It is closed when the next process is to take
    /// over.
    calls: TaskTracker,
}

impl Proxy {
    /// Creates the handler.
    pub fn new(
        config: &Config,
        gate: Gate,
        memory: Arc<FairLimiter>,
        draining: CancellationToken,
        calls: TaskTracker,
    ) -> Self {
        Self {
            gate,
            memory,
            bodies: BodyLimits::new(&config.server),
            cors: config.cors.clone(),
            draining,
            calls,
        }
    }

    /// Serves and logs one request. `shed` is cancelled if its connection is shed.
    pub async fn serve(
        &self,
        client: &mut impl Downstream,
        parsed: &ParsedHead,
        shed: &CancellationToken,
    ) {
        let started = Instant::now();
        let shed_signal = shed.child_token();
        let memory = self.allocate_memory(parsed, shed_signal.clone());
        let mut writer = ReplyWriter::new(client, parsed, &self.draining);
        let mut record = Record::default();

        let outcome = {
            let steps = pin!(self.handle(parsed, &mut writer, &memory, &mut record));
            memory.run_until_shed(steps).await
        };
        let stop = match outcome {
            Ok(outcome) => outcome.err(),
            Err(_) if self.draining.is_cancelled() => Some(Rejection::Stopping.into()),
            Err(shed) => Some(shed.into()),
        };

        record.count_decision();
        if let Some(stop) = &stop {
            let local_reply = reply::local_reply(stop, parsed.as_ref().ok(), &self.cors);
            if stop.error().is_some() {
                writer.client.close_after_reply();
            }
            tokio::select! {
                biased;
                () = writer.send_local_reply(local_reply) => {}
                () = after(&shed_signal, SHED_GRACE) => {}
            }
        }
        log::write(parsed, record, stop.as_ref(), writer.sent(), started);
    }

    async fn handle(
        &self,
        parsed: &ParsedHead,
        writer: &mut ReplyWriter<'_, impl Downstream>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<(), Stop> {
        let request = self.admit(parsed)?;
        let mut call = self.track_upstream_request()?;
        let screened = {
            let screen = pin!(self.gate.screen(request, memory, record));
            until_client_closes(writer.client, screen).await??
        };

        let mut body = Vec::new();
        if request.framing != Framing::Length(0) {
            // A restart waits for Keystone, but must not wait for a slow client's body.
            drop(call);
            body = self.bodies.read(writer.client, request, memory).await?;
            call = self.track_upstream_request()?;
        }

        let refusal_on_failure = screened.refusal_on_failure();
        let map_upstream_error = |stop: Stop| match refusal_on_failure {
            Some(rejection) => stop.failing_with(rejection),
            None => stop,
        };
        let reply = {
            let exchange = pin!(self.forward(screened, body, memory, record));
            until_client_closes(writer.client, exchange)
                .await?
                .map_err(map_upstream_error)?
        };
        drop(call);
        record.count_decision();
        writer
            .forward(reply, memory)
            .await
            .map_err(map_upstream_error)
    }

    async fn forward(
        &self,
        screened: Screened<'_>,
        body: Vec<u8>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<Reply, Stop> {
        let permit = self.gate.judge(screened, body, memory, record).await?;
        let unchecked = self.gate.send(permit, memory, record).await?;
        self.gate.check(unchecked, memory, record).await
    }

    fn admit<'a>(&self, parsed: &'a ParsedHead) -> Result<&'a Inbound, Rejection> {
        let request = parsed.as_ref().map_err(|rejected| rejected.rejection)?;
        self.bodies.check(request.framing)?;
        Ok(request)
    }

    /// Counts the request as waiting for Keystone, until the returned token is dropped.
    fn track_upstream_request(&self) -> Result<TaskTrackerToken, Rejection> {
        if self.calls.is_closed() {
            return Err(Rejection::Stopping);
        }
        Ok(self.calls.token())
    }

    fn allocate_memory(&self, parsed: &ParsedHead, shed_signal: CancellationToken) -> Allocation {
        let mut bytes = REQUEST_BYTES;
        if let Ok(request) = parsed {
            // The head is there twice while it is written to Keystone.
            for (name, value) in &request.head.headers {
                bytes += FIELD_BYTES + 2 * (name.as_str().len() + value.len());
            }
            bytes += 3 * request.target.len();
            bytes += body::read_buffer_bytes(request.framing);
        }
        self.memory
            .allocate(downstream::client_address(parsed), bytes, shed_signal)
    }
}

/// Completes `delay` after `event` is cancelled.
pub async fn after(event: &CancellationToken, delay: Duration) {
    event.cancelled().await;
    tokio::time::sleep(delay).await;
}
