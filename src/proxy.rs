//! The request handler, which takes every request from its head to its log line on both protocols.
//!
//! ```text
//! admit ─► authorize_head ─► read body ─► authorize_body ─► send ─► authorize_response ─► reply
//! ```
//!
//! Any step can end with an `Abort`, and a request can be shed at any time. The gateway then sends
//! its own error response, unless a reply has already begun.
//!
//! An audited request waits for the audit log before `send` if it is a write, and before its reply.

mod body;
mod downstream;
mod log;
mod reply_writer;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};

pub use downstream::{ClientGone, Downstream, ParsedHead, Part, RejectedHead};

use crate::authz::{Abort, AuthorizedHead, AuthorizedResponse, Authorizer, InboundRequest, Permit};
use crate::config::{Config, Cors};
use crate::limiter::{Allocation, FairLimiter};
use crate::reply;
use crate::request::Rejection;
use crate::request::head::Framing;
use crate::telemetry::Logger;
use body::BodyLimits;
use downstream::until_client_closes;
use log::{Logged, RequestLog};
use reply_writer::ReplyWriter;

/// How long a shed request may take to send its 503.
pub const SHED_GRACE: Duration = Duration::from_millis(20);
/// The estimated memory of a request's future and sessions.
const REQUEST_BYTES: usize = 8 * 1024;
/// The estimated memory of one header field, excluding its text.
const FIELD_BYTES: usize = 400;

/// The request handler that both protocols share.
pub struct Proxy {
    authorizer: Authorizer,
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
        authorizer: Authorizer,
        logger: Arc<Logger>,
        memory: Arc<FairLimiter>,
        draining: CancellationToken,
        calls: TaskTracker,
    ) -> Self {
        Self {
            authorizer,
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
            let steps = pin!(self.handle(parsed, &mut writer, &memory, &mut log));
            memory.run_until_shed(steps).await
        };
        let abort = match outcome {
            Ok(outcome) => outcome.err(),
            Err(_) if self.draining.is_cancelled() => Some(Rejection::Stopping.into()),
            Err(shed) => Some(shed.into()),
        };

        if let Some(abort) = &abort {
            if abort.error().is_some() {
                writer.client.close_after_reply();
            }
            if writer.sent().is_none()
                && let Some((head, body)) =
                    reply::local_reply(abort, parsed.as_ref().ok(), &self.cors)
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
        let mut call = self.track_upstream_request()?;
        let authorized_head = {
            let authorize_head = pin!(self.authorizer.authorize_head(
                request,
                memory,
                &mut log.record
            ));
            until_client_closes(writer.client, authorize_head).await??
        };

        let mut body = Vec::new();
        if request.framing != Framing::Length(0) {
            // A restart waits for Keystone, but must not wait for a slow client's body.
            drop(call);
            body = self.bodies.read(writer.client, request, memory).await?;
            call = self.track_upstream_request()?;
        }

        let upstream_rejection = authorized_head.upstream_rejection();
        let map_upstream_error = |abort: Abort| match upstream_rejection {
            Some(rejection) => abort.with_upstream_rejection(rejection),
            None => abort,
        };
        let reply = self
            .forward(authorized_head, body, writer.client, memory, log)
            .await
            .map_err(map_upstream_error)?;
        drop(call);
        writer
            .forward(reply, memory)
            .await
            .map_err(map_upstream_error)
    }

    async fn forward(
        &self,
        authorized_head: AuthorizedHead<'_>,
        body: Vec<u8>,
        client: &mut impl Downstream,
        memory: &Allocation,
        log: &mut RequestLog<'_>,
    ) -> Result<Logged<AuthorizedResponse>, Abort> {
        let permit = {
            let prepare = pin!(self.prepare(authorized_head, body, memory, log));
            until_client_closes(client, prepare).await??
        };
        let is_guarded_write = permit.get().is_guarded_write();
        let exchange = pin!(self.exchange(permit, memory, log));
        if is_guarded_write {
            // Otherwise a client could hide what its write did by resetting the stream.
            return exchange.await;
        }
        until_client_closes(client, exchange).await?
    }

    async fn prepare<'a>(
        &self,
        authorized_head: AuthorizedHead<'a>,
        body: Vec<u8>,
        memory: &Allocation,
        log: &mut RequestLog<'_>,
    ) -> Result<Logged<Permit<'a>>, Abort> {
        let permit = self
            .authorizer
            .authorize_body(authorized_head, body, memory, &mut log.record)
            .await?;
        Ok(log.before_send(permit).await?)
    }

    async fn exchange(
        &self,
        permit: Logged<Permit<'_>>,
        memory: &Allocation,
        log: &mut RequestLog<'_>,
    ) -> Result<Logged<AuthorizedResponse>, Abort> {
        let authorizer = &self.authorizer;
        let pending = authorizer
            .send(permit.into_inner(), memory, &mut log.record)
            .await?;
        let response = authorizer
            .authorize_response(pending, memory, &mut log.record)
            .await?;
        Ok(log.before_reply(response).await?)
    }

    fn admit<'a>(&self, parsed: &'a ParsedHead) -> Result<&'a InboundRequest, Rejection> {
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
