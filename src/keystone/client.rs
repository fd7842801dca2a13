//! Makes the gateway's own calls, on whichever backend answers.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::header::CONNECTION;
use pingora::http::RequestHeader;

use super::backends::Backends;
use super::{Attempts, Fault, Reply, Transport};
use crate::config::{self, ConfigError, Endpoint};

pub struct Client {
    pub backends: Backends,
    pub transport: Arc<Transport>,
}

/// One call. A call with a body is never sent twice.
pub(super) struct Call<'a, H> {
    /// Whom the call is for. Without a client, `balance = "source"` picks a backend at random.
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
        let client = call
            .client
            .unwrap_or_else(|| Ipv4Addr::from(fastrand::u32(..)).into());
        let mut attempts = Attempts::new(client, call.body.is_empty());
        loop {
            let peer = attempts.next(&self.backends)?;
            let endpoint = &attempts.backend().ok_or(Fault::NoAddress)?.endpoint;
            let mut head = (call.head)(endpoint).or(Err(Fault::Unwritable))?;
            if attempts.needs_own_connection() {
                head.insert_header(CONNECTION, "close")
                    .or(Err(Fault::Unwritable))?;
            }
            let mut was_pooled = false;
            let attempt = async {
                let connection = self.transport.connect(&peer).await?;
                was_pooled = connection.was_pooled;
                self.transport
                    .exchange(connection, &peer, head, call.body, call.max_reply_bytes)
                    .await
            };
            match attempt.await {
                Err(fault) if attempts.retry_after(fault.clone(), was_pooled) => {}
                outcome => return outcome,
            }
        }
    }
}
