//! Sends a request to one backend after another, and never to two at once.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use pingora::http::RequestHeader;
use tokio::time::timeout;

use super::backend::Ending;
use super::backends::Backends;
use super::transport::Transport;
use super::{Backend, Call, Fault, Reply, Resend, Reuse, Sender};
use crate::config::{self, ConfigError, Endpoint};
use crate::limiter::FairLimiter;

/// A connection to a backend with its session and its TLS state.
const CONNECTION_BYTES: usize = 24 * 1024;
/// Enough for a stale pooled connection and then a dying backend, and few enough that a request
/// which crashes its server does not go round them all.
const MAX_RESENDS: u8 = 2;
/// How often a waiting request looks whether its backend has become unhealthy.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Upstream {
    pub backends: Backends,
    pub transport: Transport,
    descriptors: Arc<FairLimiter>,
}

impl Upstream {
    /// `descriptors` is how many connections clients' requests may have open.
    pub fn new(config: &config::Keystone, descriptors: usize) -> Result<Self, ConfigError> {
        Ok(Self {
            backends: Backends::new(config.balance),
            transport: Transport::new(config)?,
            descriptors: FairLimiter::new("descriptors", descriptors),
        })
    }

    /// Gives the reply, whatever it says. `head` makes the request's head for a backend's URL.
    pub async fn send(
        &self,
        call: Call<'_>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
    ) -> Result<Reply, Fault> {
        self.ask(call, |backend| head(&backend.endpoint), Ok).await
    }

    /// Gives what `interpret` makes of the reply. If that is a fault, another backend may be tried.
    /// `head` is called once for each attempt.
    pub async fn ask<T>(
        &self,
        mut call: Call<'_>,
        mut head: impl FnMut(&Arc<Backend>) -> pingora::Result<RequestHeader>,
        interpret: impl Fn(Reply) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        if let Some(memory) = call.sender.memory() {
            memory.grow(CONNECTION_BYTES)?;
        }
        let client = call.sender.address();
        let mut tried = call.avoided.to_vec();
        let mut backend = self
            .backends
            .choose(client, &tried)
            .ok_or(Fault::NoAddress)?;
        let mut resends = 0;
        loop {
            if resends == MAX_RESENDS {
                call.resend = Resend::Never;
            }
            // A pooled connection can close just as a request is sent, which then has to be sent
            // again. After that, the others in the pool are suspect too.
            let reuse = if resends == 0 && call.resend != Resend::Never {
                Reuse::Pooled
            } else {
                Reuse::Never
            };
            let head = head(&backend).or(Err(Fault::Unwritable))?;
            let reply = self.attempt(&backend, head, call, reuse, &tried).await;
            let fault = match reply.and_then(&interpret) {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };

            if !call.resend.allows_another_attempt_after(&fault) {
                return Err(fault);
            }
            if !fault.is_unreachable() {
                resends += 1;
            }
            if fault == Fault::Stale {
                continue;
            }
            tried.push(backend.address);
            match self.backends.choose(client, &tried) {
                Some(next) => backend = next,
                // With no other left, a new connection to the same may still do.
                None if fault == Fault::Interrupted => {}
                None => return Err(fault),
            }
        }
    }

    async fn attempt(
        &self,
        backend: &Arc<Backend>,
        head: RequestHeader,
        call: Call<'_>,
        reuse: Reuse,
        tried: &[SocketAddr],
    ) -> Result<Reply, Fault> {
        let mut under_way = match call.sender {
            // The gateway drops its own call only when its time is over, but a client may leave.
            Sender::Gateway => backend.begin(Ending::Timeout),
            Sender::Client { memory, .. } => {
                let descriptor = memory.allocate_one_from(&self.descriptors)?;
                backend.begin(Ending::Abandoned).holding(descriptor)
            }
        };
        let mut exchange = pin!(self.transport.send(backend, head, call, reuse));
        let mut outcome = loop {
            if let Ok(outcome) = timeout(LOOK_INTERVAL, &mut exchange).await {
                break outcome;
            }
            if call.resend >= Resend::IfUnhealthy
                && self.backends.has_healthier_than(backend, tried)
            {
                break Err(Fault::Unhealthy);
            }
        };
        under_way.ending = match &outcome {
            Ok(reply) => Ending::of_status(reply.head.status.as_u16()),
            Err(fault) => Ending::of_fault(fault),
        };
        if let Ok(Reply {
            rest: Some(rest), ..
        }) = &mut outcome
        {
            rest.under_way = Some(under_way);
        }
        outcome
    }
}
