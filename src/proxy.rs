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
mod relay;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};

pub use downstream::{Arrival, Downstream, Gone, Part, Rejected};

use crate::config::{Config, Cors};
use crate::gate::{Gate, Inbound, Screened, Stop};
use crate::limiter::{Allocation, FairLimiter};
use crate::reply;
use crate::request::Rejection;
use crate::request::head::Framing;
use crate::telemetry::Record;
use crate::upstream::Reply;
use body::BodyLimits;
use downstream::while_client_waits;
use relay::Relay;

/// How long a request that has lost its memory may take over its 503.
pub const SHED_GRACE: Duration = Duration::from_millis(20);
/// The memory of a request's future and sessions.
const REQUEST_BYTES: usize = 8 * 1024;
/// The memory of one field's entries in the header maps, apart from its text.
const FIELD_BYTES: usize = 400;

pub struct Proxy {
    gate: Gate,
    memory: Arc<FairLimiter>,
    bodies: BodyLimits,
    cors: Cors,
    /// Cancelled from SIGTERM on, when each reply closes its connection.
    draining: CancellationToken,
    /// The requests that wait for Keystone. Closed when a successor is to have the next.
    calls: TaskTracker,
}

impl Proxy {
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

    /// Serves one request. `shed` is cancelled if its connection has to give way.
    pub async fn serve(
        &self,
        client: &mut impl Downstream,
        arrival: &Arrival,
        shed: &CancellationToken,
    ) {
        let started = Instant::now();
        let shed_signal = shed.child_token();
        let memory = self.allocate_memory(arrival, shed_signal.clone());
        let mut relay = Relay::new(client, arrival, &self.draining);
        let mut record = Record::default();

        let outcome = {
            let steps = pin!(self.take_steps(arrival, &mut relay, &memory, &mut record));
            memory.run_until_shed(steps).await
        };
        let stop = match outcome {
            Ok(outcome) => outcome.err(),
            Err(_) if self.draining.is_cancelled() => Some(Rejection::Stopping.into()),
            Err(shed) => Some(shed.into()),
        };

        record.count_decision();
        if let Some(stop) = &stop {
            let answer = reply::to_stop(stop, arrival.as_ref().ok(), &self.cors);
            if stop.error().is_some() {
                relay.client.close_after_reply();
            }
            tokio::select! {
                biased;
                () = relay.answer(answer) => {}
                () = after(&shed_signal, SHED_GRACE) => {}
            }
        }
        log::write(arrival, record, stop.as_ref(), relay.sent(), started);
    }

    async fn take_steps(
        &self,
        arrival: &Arrival,
        relay: &mut Relay<'_, impl Downstream>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<(), Stop> {
        let request = self.admit(arrival)?;
        let mut call = self.begin_call()?;
        let screened = {
            let screen = pin!(self.gate.screen(request, memory, record));
            while_client_waits(relay.client, screen).await??
        };

        let mut body = Vec::new();
        if request.framing != Framing::Length(0) {
            // It is now the client that is waited for, and no successor is to wait for that.
            drop(call);
            body = self.bodies.read(relay.client, request, memory).await?;
            call = self.begin_call()?;
        }

        let refusal_on_failure = screened.refusal_on_failure();
        let in_rules_words = |stop: Stop| match refusal_on_failure {
            Some(rejection) => stop.failing_with(rejection),
            None => stop,
        };
        let reply = {
            let exchange = pin!(self.ask_keystone(screened, body, memory, record));
            while_client_waits(relay.client, exchange)
                .await?
                .map_err(in_rules_words)?
        };
        drop(call);
        record.count_decision();
        relay.pass(reply, memory).await.map_err(in_rules_words)
    }

    async fn ask_keystone(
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

    fn admit<'a>(&self, arrival: &'a Arrival) -> Result<&'a Inbound, Rejection> {
        let request = arrival.as_ref().map_err(|rejected| rejected.rejection)?;
        self.bodies.check(request.framing)?;
        Ok(request)
    }

    /// Counts the request as one that waits for Keystone, until the result is dropped.
    fn begin_call(&self) -> Result<TaskTrackerToken, Rejection> {
        if self.calls.is_closed() {
            return Err(Rejection::Stopping);
        }
        Ok(self.calls.token())
    }

    fn allocate_memory(&self, arrival: &Arrival, shed_signal: CancellationToken) -> Allocation {
        let mut bytes = REQUEST_BYTES;
        if let Ok(request) = arrival {
            // The head is there twice while it is written to Keystone.
            for (name, value) in &request.head.headers {
                bytes += FIELD_BYTES + 2 * (name.as_str().len() + value.len());
            }
            bytes += 3 * request.target.len();
            bytes += body::read_buffer_bytes(request.framing);
        }
        self.memory
            .allocate(downstream::client_of(arrival), bytes, shed_signal)
    }
}

/// Ends `delay` after `event`.
pub async fn after(event: &CancellationToken, delay: Duration) {
    event.cancelled().await;
    tokio::time::sleep(delay).await;
}
