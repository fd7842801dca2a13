//! Sends a request to whichever backend answers.

use std::net::IpAddr;
use std::sync::Arc;

use pingora::http::RequestHeader;

use super::backends::Backends;
use super::{Attempts, Fault, Incoming, Reply, Transport};
use crate::config::{self, ConfigError, Endpoint};

pub struct Client {
    pub backends: Backends,
    pub transport: Arc<Transport>,
}

/// A request whose whole reply is wanted. A call with a body is never sent twice.
pub(super) struct Call<'a, H> {
    /// Whose request it carries, if not the gateway's own.
    pub client: Option<IpAddr>,
    /// Builds the head for the backend that was picked.
    pub head: H,
    pub body: &'a [u8],
    pub max_reply_bytes: usize,
}

impl Client {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        let transport = Arc::new(Transport::new(config)?);
        Ok(Self {
            backends: Backends::new(config, transport.clone()),
            transport,
        })
    }

    pub(super) async fn send(
        &self,
        call: Call<'_, impl Fn(&Endpoint) -> pingora::Result<RequestHeader>>,
    ) -> Result<Reply, Fault> {
        let mut attempts = Attempts::new(call.client, call.body.is_empty());
        self.open(&mut attempts, call.head, call.body)
            .await?
            .collect(call.max_reply_bytes)
            .await
    }

    /// Sends a request to one backend after another, until a reply begins.
    pub async fn open(
        &self,
        attempts: &mut Attempts,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
        body: &[u8],
    ) -> Result<Incoming, Fault> {
        loop {
            let backend = attempts.next(&self.backends)?;
            let head = Box::new(head(&backend.endpoint).or(Err(Fault::Unwritable))?);
            let pool = attempts.pool(&backend);
            let pooled = pool.as_ref().and_then(|pool| pool.take());
            let was_pooled = pooled.is_some();
            match self
                .transport
                .send(&backend, pooled, pool, head, body)
                .await
            {
                Err(fault) if attempts.retry_after(fault.clone(), was_pooled) => {}
                outcome => return outcome,
            }
        }
    }
}
