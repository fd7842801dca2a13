//! Sends a request to whichever backend answers.

use std::future::ready;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use http::Method;
use pingora::http::RequestHeader;
use pingora::time::timeout;

use super::backends::Backends;
use super::{Backend, Fault, MAX_TOKEN_REPLY_BYTES, Reply, Transport};
use crate::config::{self, ConfigError, Endpoint};
use crate::shares::Claim;

/// A connection to Keystone with its session and its TLS state.
const CONNECTION_BYTES: usize = 24 * 1024;
/// Enough for a stale pooled connection and then a dying backend, and few enough that a request
/// which crashes Keystone does not go round them all.
const MAX_RESENDS: u8 = 2;
/// How often a waiting request looks whether its backend is stuck.
const RESCUE_INTERVAL: Duration = Duration::from_millis(250);

pub struct Client {
    pub backends: Backends,
    pub transport: Transport,
}

/// What goes with a head.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// Whose request it is, if not the gateway's own.
    pub client: Option<IpAddr>,
    /// A request with one shares no connection: a server that left it unread would take it for
    /// the next request.
    pub body: Option<&'a [u8]>,
    pub is_repeatable: bool,
    pub memory: Option<&'a Claim>,
}

impl<'a> Call<'a> {
    pub fn of_client(
        client: IpAddr,
        method: &Method,
        body: Option<&'a [u8]>,
        memory: &'a Claim,
    ) -> Self {
        Self {
            client: Some(client),
            body,
            is_repeatable: method.is_safe() && body.is_none(),
            memory: Some(memory),
        }
    }

    pub(super) fn own(body: Option<&'a [u8]>) -> Self {
        Self {
            client: None,
            body,
            is_repeatable: true,
            memory: None,
        }
    }
}

impl Client {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        Ok(Self {
            backends: Backends::new(config.balance),
            transport: Transport::new(config)?,
        })
    }

    /// Sends a client's request, and gives the first reply that begins. `used` is set to the
    /// backend that gave it, or else to the last one tried.
    pub async fn send(
        &self,
        call: Call<'_>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
        used: &mut Option<Arc<Backend>>,
    ) -> Result<Reply, Fault> {
        (call.memory).map_or(Ok(()), |claim| claim.grow(CONNECTION_BYTES))?;
        self.race(call, head, |reply, _| ready(Ok(reply)), used)
            .await
    }

    /// Makes one of the gateway's own calls. A reply that `read` cannot use is a failure of the
    /// backend that gave it.
    pub(super) async fn ask<T>(
        &self,
        body: Option<&[u8]>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
        read: impl Fn(&Reply, &Backend) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let read = &read;
        let finish = |reply: Reply, backend: Arc<Backend>| async move {
            let outcome = read(&reply.collect(MAX_TOKEN_REPLY_BYTES, None).await?, &backend);
            backend.vitals().is_doubted |=
                matches!(outcome, Err(Fault::Foreign(_) | Fault::Unreadable));
            outcome
        };
        self.race(Call::own(body), head, finish, &mut None).await
    }

    /// Tries one backend after another. An attempt that seems stuck goes on beside the next, since
    /// it may only be a request that takes long anywhere.
    async fn race<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        call: Call<'_>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
        finish: impl Fn(Reply, Arc<Backend>) -> F,
        used: &mut Option<Arc<Backend>>,
    ) -> Result<T, Fault> {
        let (head, finish) = (&head, &finish);
        let attempt = |backend: Arc<Backend>, may_pool| async move {
            let mut was_pooled = false;
            let outcome = async {
                let head = head(&backend.endpoint).or(Err(Fault::Unwritable))?;
                let reply = self.attempt(&backend, head, call, may_pool, &mut was_pooled);
                finish(reply.await?, backend.clone()).await
            };
            (outcome.await, was_pooled, backend)
        };
        let (mut attempts, mut tried, mut resends) = (Vec::new(), Vec::new(), 0);
        let mut next = self.backends.choose(call.client, &tried);
        let mut last_fault = Fault::NoAddress;
        loop {
            if let Some(backend) = next.take() {
                tried.push(backend.address);
                // After one pooled connection has failed, the others are suspect too.
                attempts.push(Box::pin(attempt(
                    used.insert(backend).clone(),
                    resends == 0,
                )));
            } else if attempts.is_empty() {
                return Err(last_fault);
            }
            let may_resend = call.is_repeatable && resends < MAX_RESENDS;
            let Ok((ended, index, _)) = timeout(RESCUE_INTERVAL, select_all(&mut attempts)).await
            else {
                let current = used.as_deref().filter(|_| may_resend);
                next =
                    current.and_then(|current| self.backends.rescue(current, call.client, &tried));
                resends += u8::from(next.is_some());
                continue;
            };
            drop(attempts.swap_remove(index));
            let (outcome, was_pooled, backend) = ended;
            last_fault = match outcome {
                Ok(value) => {
                    *used = Some(backend);
                    return Ok(value);
                }
                Err(fault) => fault,
            };
            match last_fault {
                _ if last_fault.is_unreachable() => {}
                Fault::Timeout | Fault::Shed | Fault::Unwritable => continue,
                _ if may_resend => resends += 1,
                _ => continue,
            }
            if was_pooled && last_fault == Fault::Interrupted {
                tried.retain(|address| *address != backend.address);
            }
            next = self.backends.choose(call.client, &tried);
        }
    }

    async fn attempt(
        &self,
        backend: &Backend,
        head: RequestHeader,
        call: Call<'_>,
        may_pool: bool,
        was_pooled: &mut bool,
    ) -> Result<Reply, Fault> {
        let pool = (call.client).map_or(&backend.own_pool, |_| &backend.client_pool);
        // A pooled connection can close just as a request is sent, which takes a repeatable one.
        let (pooled, lease) = if may_pool && call.is_repeatable && call.body.is_none() {
            let (pooled, lease) = pool.take();
            (pooled, Some(lease))
        } else {
            let _ = backend.client_pool.close_one() || backend.own_pool.close_one();
            (None, None)
        };
        *was_pooled = pooled.is_some();
        let mut under_way = UnderWay::on(backend);
        let outcome = self
            .transport
            .send(backend, pooled, lease, head, call)
            .await;
        under_way.is_answered = !matches!(outcome, Err(Fault::Timeout));
        outcome
    }
}

/// Counts a request at its backend, however it ends.
struct UnderWay<'a> {
    backend: &'a Backend,
    started: Instant,
    is_answered: bool,
}

impl<'a> UnderWay<'a> {
    fn on(backend: &'a Backend) -> Self {
        let started = Instant::now();
        backend.vitals().note_request(started);
        Self {
            backend,
            started,
            is_answered: false,
        }
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let now = Instant::now();
        let answered_in = self.is_answered.then(|| now - self.started);
        self.backend.vitals().note_end(answered_in, now);
    }
}
