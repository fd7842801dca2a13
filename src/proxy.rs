//! The one path that every request takes, from its head to its log line.

mod body;
mod downstream;
mod log;
mod relay;

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};

pub use downstream::{Arrival, Downstream, Gone, Rejected};

use crate::config::{Config, Cors};
use crate::gate::{Gate, Inbound, Stop, Trail};
use crate::refusal::Refusal;
use crate::reply;
use crate::request::head::Framing;
use crate::shares::{Claim, Shares};
use body::BodyLimits;
use downstream::for_client;
use relay::Relay;

/// How long a request that has lost its memory may take over its 503.
pub const SHED_GRACE: Duration = Duration::from_millis(20);
/// A request's future and sessions, and then each field's entries in the header maps.
const REQUEST_BYTES: usize = 8 * 1024;
const FIELD_BYTES: usize = 400;

pub struct Proxy {
    gate: Arc<Gate>,
    memory: Arc<Shares>,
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
        gate: Arc<Gate>,
        memory: Arc<Shares>,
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
        let (started, lost) = (Instant::now(), shed.child_token());
        let memory = self.claim_memory(arrival, lost.clone());
        let mut relay = Relay::new(client, arrival, &self.draining);
        let mut trail = Trail::default();

        // Pinned where it is made: a future that is named first and moved later is stored twice.
        let outcome = memory
            .guard(pin!(
                self.take_steps(arrival, &mut relay, &memory, &mut trail)
            ))
            .await;
        let stop = match outcome {
            Ok(outcome) => outcome.err(),
            Err(_) if self.draining.is_cancelled() => Some(Refusal::Stopping.into()),
            Err(shed) => Some(shed.into()),
        };

        if let Some(stop) = &stop {
            let answer = reply::to_stop(stop, arrival.as_ref().ok(), &trail, &self.cors);
            tokio::select! {
                biased;
                () = relay.answer(answer, stop.error(&trail).is_some()) => {}
                () = after(&lost, SHED_GRACE) => {}
            }
        }
        log::record(arrival, &trail, stop.as_ref(), relay.sent(), started);
    }

    async fn take_steps(
        &self,
        arrival: &Arrival,
        relay: &mut Relay<'_, impl Downstream>,
        memory: &Claim,
        trail: &mut Trail,
    ) -> Result<(), Stop> {
        let (gate, client, request) = (&self.gate, &mut *relay.client, self.admit(arrival)?);
        let (mut call, mut body) = (self.begin_call()?, Vec::new());
        let screened = for_client(client, pin!(gate.screen(request, memory, trail))).await??;
        if request.framing != Framing::Length(0) {
            drop(call);
            body = self.bodies.read(client, request, memory).await?;
            call = self.begin_call()?;
        }
        let permit = gate.judge(screened, body, trail)?;
        let reply = for_client(client, pin!(gate.send(&permit, memory, trail))).await??;
        let reply = for_client(client, pin!(gate.check(request, reply, memory, trail))).await??;
        drop((call, permit));
        relay.pass(reply, memory).await
    }

    fn admit<'a>(&self, arrival: &'a Arrival) -> Result<&'a Inbound, Refusal> {
        let request = arrival.as_ref().map_err(|rejected| rejected.refusal)?;
        self.bodies.check(request.framing)?;
        Ok(request)
    }

    fn begin_call(&self) -> Result<TaskTrackerToken, Refusal> {
        let is_open = !self.calls.is_closed();
        is_open.then(|| self.calls.token()).ok_or(Refusal::Stopping)
    }

    fn claim_memory(&self, arrival: &Arrival, lost: CancellationToken) -> Claim {
        // The head is there twice while it is written to Keystone.
        let size = |request: &Inbound| {
            let fields = request.head.headers.iter();
            let field_size = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
                FIELD_BYTES + 2 * (name.as_str().len() + value.len())
            };
            let head = 3 * request.target.len() + fields.map(field_size).sum::<usize>();
            head + body::read_buffer_bytes(request.framing)
        };
        let amount = REQUEST_BYTES + arrival.as_ref().map_or(0, size);
        (self.memory).claim(downstream::client_of(arrival), amount, lost)
    }
}

/// Ends `delay` after `event`.
pub async fn after(event: &CancellationToken, delay: Duration) {
    event.cancelled().await;
    tokio::time::sleep(delay).await;
}
