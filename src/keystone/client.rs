//! Sends a request to whichever backend answers.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::CONNECTION;
use pingora::http::RequestHeader;

use super::attempts::Attempts;
use super::backends::Backends;
use super::{Backend, Fault, Reply, Transport};
use crate::config::{self, ConfigError, Endpoint};
use crate::shares::Claim;

/// A connection to Keystone with its session and its TLS state.
const CONNECTION_BYTES: usize = 24 * 1024;

pub struct Client {
    pub backends: Backends,
    pub transport: Arc<Transport>,
}

/// What goes with a head.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// Whose request it is, if not the gateway's own.
    pub client: Option<IpAddr>,
    pub body: Option<&'a [u8]>,
    pub memory: Option<&'a Claim>,
}

impl<'a> Call<'a> {
    pub fn of_client(client: IpAddr, body: Option<&'a [u8]>, memory: &'a Claim) -> Self {
        Self {
            client: Some(client),
            body,
            memory: Some(memory),
        }
    }

    pub(super) fn own(body: Option<&'a [u8]>) -> Self {
        Self {
            client: None,
            body,
            memory: None,
        }
    }
}

impl Client {
    pub fn new(config: &config::Keystone) -> Result<Self, ConfigError> {
        let transport = Arc::new(Transport::new(config)?);
        Ok(Self {
            backends: Backends::new(config, transport.clone()),
            transport,
        })
    }

    /// Sends a request to one backend after another, until a reply begins.
    pub async fn send(
        &self,
        call: Call<'_>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
        tried: &mut Option<Arc<Backend>>,
    ) -> Result<Reply, Fault> {
        (call.memory).map_or(Ok(()), |claim| claim.grow(CONNECTION_BYTES))?;
        let mut attempts = Attempts::new(call.client);
        loop {
            let backend = tried.insert(attempts.next(&self.backends)?);
            let mut head = Box::new(head(&backend.endpoint).or(Err(Fault::Unwritable))?);
            // Any other could not be sent again if a pooled connection closed under it, and a
            // server that left its body unread would take that for the next request.
            let is_repeatable = head.method.is_safe() && call.body.is_none();
            if !is_repeatable {
                head.insert_header(CONNECTION, "close")?;
            }
            let pool = attempts.pool(backend).filter(|_| is_repeatable);
            let pooled = pool.as_ref().and_then(|pool| pool.take());
            let was_pooled = pooled.is_some();
            match self.transport.send(backend, pooled, pool, head, call).await {
                Err(fault) if attempts.retry_after(&fault, is_repeatable, was_pooled) => {}
                outcome => return outcome,
            }
        }
    }
}
