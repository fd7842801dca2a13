//! Request body buffering, which keeps a slow client from occupying one of Keystone's few workers.

use std::time::Duration;

use super::Downstream;
use crate::config;
use crate::exchange::{Abort, InboundRequest};
use crate::limiter::Allocation;
use crate::request::Rejection;
use crate::request::head::Framing;

/// The maximum size of pingora's read buffer.
const READ_BUFFER_BYTES: usize = 64 * 1024;

/// The size and time limits for request bodies.
pub struct BodyLimits {
    max_bytes: usize,
    timeout: Duration,
}

impl BodyLimits {
    pub fn new(settings: &config::Server) -> Self {
        Self {
            max_bytes: settings.max_body_bytes,
            timeout: settings.body_timeout,
        }
    }

    /// Rejects a body whose announced length is over the limit.
    pub fn check(&self, framing: Framing) -> Result<(), Rejection> {
        match framing {
            Framing::Length(length) if length > self.max_bytes as u64 => {
                Err(Rejection::BodyTooLarge)
            }
            _ => Ok(()),
        }
    }

    /// Reads the whole body, sending `100 Continue` first if the client expects it.
    pub async fn read(
        &self,
        client: &mut impl Downstream,
        request: &InboundRequest,
        memory: &Allocation,
    ) -> Result<Vec<u8>, Abort> {
        let mut body = Vec::new();
        let read = async {
            if request.expects_continue() {
                client.send_continue().await?;
            }
            while let Some(part) = client.read().await? {
                let length = body.len() + part.len();
                self.check(Framing::Length(length as u64))?;
                memory.reserve(&mut body, length)?;
                body.extend_from_slice(&part);
            }
            Ok::<_, Abort>(())
        };
        let read = tokio::time::timeout(self.timeout, read).await;
        read.or(Err(Rejection::SlowBody))??;
        Ok(body)
    }
}

/// Returns how much of a body the protocol layer may buffer before it is read.
pub fn read_buffer_bytes(framing: Framing) -> usize {
    match framing {
        Framing::Length(length) => length.min(READ_BUFFER_BYTES as u64) as usize,
        Framing::Unknown => READ_BUFFER_BYTES,
    }
}
