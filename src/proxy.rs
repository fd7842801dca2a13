//! The request handler, which takes every request from its head to its log line on both protocols.
//!
//! ```text
//! authz:  authorize_head             authorize_body                   authorize_response
//!               │        read body         │              send               │                reply
//! audit:    after_head                before_send                       before_reply
//! ```
//!
//! At each of these three points `authz` decides, and then `audit` records. Sending and replying
//! accept only what both have passed.
//!
//! Any step can end with an `Abort`, and a request can be shed at any time. The gateway then sends
//! its own error response, unless a reply has already begun.

mod active_policy;
mod body;
mod downstream;
mod reply_writer;
mod send;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};
use tracing::Instrument;

pub use active_policy::ActivePolicy;
pub use downstream::{ClientGone, Downstream, Part};

use crate::audit::{Logged, RequestLog};
use crate::authz::{self, AuthorizedResponse, Permit};
use crate::config::{Config, Cors};
use crate::exchange::{
    Abort, Exchange, InboundRequest, ParsedHead, Services, client_address, method_of,
};
use crate::limiter::{Allocation, FairLimiter};
use crate::reply;
use crate::request::Rejection;
use crate::request::path::Path;
use crate::telemetry::Logger;
use crate::upstream::{UpstreamError, has_looped};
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
    policy: Arc<ActivePolicy>,
    services: Services,
    logger: Arc<Logger>,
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
        policy: Arc<ActivePolicy>,
        services: Services,
        logger: Arc<Logger>,
        memory: Arc<FairLimiter>,
        draining: CancellationToken,
        calls: TaskTracker,
    ) -> Self {
        Self {
            policy,
            services,
            logger,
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
        let mut log = RequestLog::new(&self.logger, parsed);
        let shed_signal = shed.child_token();
        let memory = self.allocate_memory(parsed, shed_signal.clone());
        let mut writer = ReplyWriter::new(client, parsed, &self.draining);

        let outcome = {
            let span = log.open_span();
            let steps = pin!(self.handle(parsed, &mut writer, &memory, &mut log));
            memory.run_until_shed(steps).instrument(span).await
        };
        let abort = match outcome {
            Ok(outcome) => outcome
                .err()
                .map(|abort| abort.for_guarded_read(method_of(parsed), log.findings())),
            Err(_) if self.draining.is_cancelled() => Some(Rejection::Stopping.into()),
            Err(shed) => Some(shed.into()),
        };

        if let Some(abort) = &abort {
            log.aborted(abort);
            if abort.error().is_some() {
                writer.client.close_after_reply();
            }
            if writer.sent().is_none()
                && let Some((head, body)) =
                    reply::local_reply(abort, parsed.as_ref().ok(), log.findings(), &self.cors)
            {
                tokio::select! {
                    biased;
                    () = log.before_local_reply(&head, abort) => {}
                    // A shed request must free its memory now. Its event stays in the queue.
                    () = shed_signal.cancelled() => {}
                    () = writer.client.closed() => {}
                }
                tokio::select! {
                    biased;
                    () = writer.send_local_reply(head, body) => {}
                    () = after(&shed_signal, SHED_GRACE) => {}
                }
            }
        }
        log.finish(writer.sent(), abort.as_ref());
    }

    async fn handle(
        &self,
        parsed: &ParsedHead,
        writer: &mut ReplyWriter<'_, impl Downstream>,
        memory: &Allocation,
        log: &mut RequestLog<'_>,
    ) -> Result<(), Abort> {
        let request = self.admit(parsed)?;
        let policy = self.policy.policy();
        let exchange = &Exchange {
            request,
            memory,
            policy: &policy,
            services: &self.services,
        };

        let mut call = self.track_upstream_request()?;
        let (head, observed) = {
            let steps = pin!(async {
                let head = authz::authorize_head(exchange, log.findings()).await?;
                Ok::<_, Abort>((head, log.after_head(exchange).await))
            });
            until_client_closes(writer.client, steps).await??
        };

        let mut body = Vec::new();
        if request.has_body() {
            // A restart waits for Keystone, but must not wait for a slow client's body.
            drop(call);
            body = self.bodies.read(writer.client, request, memory).await?;
            call = self.track_upstream_request()?;
        }
        let permit = {
            let steps = pin!(async {
                let permit = authz::authorize_body(exchange, head, body, log.findings()).await?;
                Ok::<_, Abort>(log.before_send(exchange, observed, permit).await?)
            });
            until_client_closes(writer.client, steps).await??
        };

        let response = {
            let is_recorded_write = log.is_recorded_write();
            let steps = pin!(fetch_response(exchange, permit, log));
            if is_recorded_write {
                // Otherwise a client could hide what its write did by resetting the stream.
                steps.await?
            } else {
                until_client_closes(writer.client, steps).await??
            }
        };
        drop(call);
        if log.is_caller_pending() {
            // On this connection, the client's next request would have to wait for the introspection.
            writer.client.close_after_reply();
        }
        let forwarded = writer.forward(response, exchange, log.findings()).await;
        log.identify_late_caller(exchange).await;
        forwarded
    }

    fn admit<'a>(&self, parsed: &'a ParsedHead) -> Result<&'a InboundRequest, Abort> {
        let request = parsed.as_ref().map_err(|rejected| rejected.rejection)?;
        self.bodies.check(request.framing)?;
        if has_looped(&request.head.headers) {
            return Err(UpstreamError::Loop.into());
        }
        // Behind the gateway, the web server would take every client for a local one.
        if !request.client_info.is_local && Path::of(&request.target).may_be_status_page() {
            return Err(Rejection::LocalOnly.into());
        }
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
            .allocate(client_address(parsed), bytes, shed_signal)
    }
}

/// Sends the request, and returns the reply once it may go to the client.
async fn fetch_response(
    exchange: &Exchange<'_>,
    permit: Logged<Permit>,
    log: &mut RequestLog<'_>,
) -> Result<Logged<AuthorizedResponse>, Abort> {
    let mut reply = send::send(exchange, &permit, log).await?;
    exchange.update_cache(&mut reply, log.findings()).await?;
    let response =
        authz::authorize_response(exchange, permit.into_inner(), reply, log.findings()).await?;
    log.before_reply(exchange, response).await
}

/// Completes `delay` after `event` is cancelled.
pub async fn after(event: &CancellationToken, delay: Duration) {
    event.cancelled().await;
    tokio::time::sleep(delay).await;
}
