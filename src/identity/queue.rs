//! The queue of introspections, which lets Keystone work at its capacity under any load.
//!
//! ```text
//! 0                 timeout / 2        timeout
//! ├─ waits for a turn ───┤                │
//! ├─ the request waits for the result ────┤
//!            ├─ once sent, the call keeps its turn for up to twice the timeout ─┤
//! ```
//!
//! A call never starts with too little time left, and is not abandoned while Keystone works on it.
//! Either would keep Keystone busy with answers that nobody uses.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::config;
use crate::limiter::{Allocation, FairLimiter, Shed};

/// Gives clients their turns at Keystone, round-robin.
pub struct Queue {
    /// One slot for each introspection, whether it waits or is in flight.
    slots: Arc<FairLimiter>,
    /// Limits the introspections in flight, so that a flood of unknown tokens cannot occupy all of
    /// Keystone's workers.
    permits: Arc<Semaphore>,
}

/// A request's place in the queue.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub client: IpAddr,
    /// Whether Keystone has just accepted or issued the token. All such tokens take their turns as
    /// one more client, whatever their addresses are.
    pub is_proven: bool,
    pub arrived: Instant,
    /// How long the request waits for the result.
    pub timeout: Duration,
}

/// The right to have one introspection in flight.
pub struct Turn {
    _slot: Allocation,
    _permit: OwnedSemaphorePermit,
}

impl Queue {
    pub fn new(config: &config::Keystone) -> Self {
        Self {
            slots: FairLimiter::new("introspections", config.max_introspections),
            permits: Arc::new(Semaphore::new(config.max_concurrent_introspections)),
        }
    }

    /// Waits for the turn of `ticket`.
    pub async fn turn(&self, ticket: Ticket) -> Result<Turn, Shed> {
        let slot = if ticket.is_proven {
            self.slots.allocate_own(1)
        } else {
            self.slots
                .allocate(ticket.client, 1, CancellationToken::new())
        };
        let deadline = ticket.arrived + ticket.timeout / 2;
        let permit = slot.acquire_permit(&self.permits, deadline).await?;
        Ok(Turn {
            _slot: slot,
            _permit: permit,
        })
    }
}
