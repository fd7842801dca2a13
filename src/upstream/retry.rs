//! The retry loop. A request is sent to one backend at a time, and is never hedged.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use pingora::http::RequestHeader;
use tokio::time::timeout;
use tracing::debug;

use super::backend::AttemptResult;
use super::backends::Backends;
use super::transport::Transport;
use super::{Address, Backend, Initiator, Reply, RetryPolicy, Reuse, SendOptions, UpstreamError};
use crate::config::{self, ConfigError, Endpoint};
use crate::limiter::FairLimiter;

/// The estimated memory of one backend connection, with its session and TLS state.
const CONNECTION_BYTES: usize = 24 * 1024;
/// Two retries cover a stale pooled connection followed by a dying backend. With more, a request
/// that crashes its server could take down every backend.
const MAX_RETRIES: u8 = 2;
/// How often a waiting request checks whether its backend has become unhealthy.
const HEALTH_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The set of backends together with the client that sends requests to them.
pub struct Upstream {
    pub backends: Backends,
    pub transport: Transport,
    descriptors: Arc<FairLimiter>,
}

impl Upstream {
    /// Creates a client with no backends. `descriptors` limits the backend connections that
    /// clients' requests may have open.
    pub fn new(config: &config::Keystone, descriptors: usize) -> Result<Self, ConfigError> {
        Ok(Self {
            backends: Backends::new(config.balance),
            transport: Transport::new(config)?,
            descriptors: FairLimiter::new("descriptors", descriptors),
        })
    }

    /// Sends a request and returns the reply, whatever its status. `head` builds the request head
    /// for the chosen backend's URL.
    pub async fn send(
        &self,
        options: SendOptions<'_>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
    ) -> Result<Reply, UpstreamError> {
        self.send_with(options, |backend| head(&backend.endpoint), Ok)
            .await
    }

    /// Sends a request and passes the reply to `interpret`. If that fails, the request may be
    /// retried on another backend. `head` is called once for each attempt.
    pub async fn send_with<T>(
        &self,
        mut options: SendOptions<'_>,
        mut head: impl FnMut(&Arc<Backend>) -> pingora::Result<RequestHeader>,
        interpret: impl Fn(Reply) -> Result<T, UpstreamError>,
    ) -> Result<T, UpstreamError> {
        if let Some(memory) = options.initiator.memory() {
            memory.grow(CONNECTION_BYTES)?;
        }
        let client = options.initiator.address();
        let mut tried = options.excluded.to_vec();
        let mut backend = self
            .backends
            .choose(client, &tried)
            .ok_or(UpstreamError::NoAddress)?;
        let mut retries = 0;
        loop {
            if retries == MAX_RETRIES {
                options.retry_policy = RetryPolicy::Never;
            }
            // A pooled connection can close just as it is used, so only a request that may be
            // retried gets one. After a failure the rest of the pool is suspect too.
            let reuse = if retries == 0 && options.retry_policy != RetryPolicy::Never {
                Reuse::Pooled
            } else {
                Reuse::Never
            };
            let head = head(&backend).or(Err(UpstreamError::Unwritable))?;
            let reply = self.attempt(&backend, head, options, reuse, &tried).await;
            if let Ok(reply) = &reply {
                let status = reply.head.status.as_u16();
                debug!(backend = backend.name, status, "the backend has replied");
            }
            let error = match reply.and_then(&interpret) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };

            debug!(backend = backend.name, detail = %error, "the attempt has failed");
            if !options.retry_policy.allows_retry_after(&error) {
                return Err(error);
            }
            if !error.is_unreachable() {
                retries += 1;
            }
            if error != UpstreamError::Stale {
                tried.push(backend.address.clone());
                match self.backends.choose(client, &tried) {
                    Some(next) => backend = next,
                    // There is no other backend, but a new connection to this one may work.
                    None if error == UpstreamError::Interrupted => {}
                    None => return Err(error),
                }
            }
            debug!(backend = backend.name, "retrying");
        }
    }

    async fn attempt(
        &self,
        backend: &Arc<Backend>,
        head: RequestHeader,
        options: SendOptions<'_>,
        reuse: Reuse,
        tried: &[Address],
    ) -> Result<Reply, UpstreamError> {
        let mut in_flight = match options.initiator {
            // The gateway cancels its own request only on a timeout. A client can also disconnect.
            Initiator::Gateway => backend.begin(AttemptResult::Timeout),
            Initiator::Client { memory, .. } => {
                let descriptor = memory.allocate_one_from(&self.descriptors)?;
                backend.begin(AttemptResult::Abandoned).holding(descriptor)
            }
        };
        let mut exchange = pin!(self.transport.send(backend, head, options, reuse));
        let mut outcome = loop {
            if let Ok(outcome) = timeout(HEALTH_POLL_INTERVAL, &mut exchange).await {
                break outcome;
            }
            if options.retry_policy >= RetryPolicy::IfUnhealthy
                && self.backends.has_healthier_than(backend, tried)
            {
                break Err(UpstreamError::Unhealthy);
            }
        };
        in_flight.result = match &outcome {
            Ok(reply) => AttemptResult::of_status(reply.head.status.as_u16()),
            Err(error) => AttemptResult::of_error(error),
        };
        if let Ok(Reply {
            remaining: Some(remaining),
            ..
        }) = &mut outcome
        {
            remaining.in_flight = Some(in_flight);
        }
        outcome
    }
}
