//! Per-request options for sending a request to a backend.

use std::net::IpAddr;

use super::{Address, UpstreamError};
use crate::limiter::Allocation;

/// Everything that is needed to send a request, apart from its head.
#[derive(Clone, Copy, Default)]
pub struct SendOptions<'a> {
    pub initiator: Initiator<'a>,
    pub body: &'a [u8],
    pub retry_policy: RetryPolicy,
    /// Backends that must not be chosen.
    pub excluded: &'a [Address],
}

/// The party on whose behalf a request is sent.
#[derive(Clone, Copy, Default)]
pub enum Initiator<'a> {
    /// The gateway itself. The replies are small, and are buffered completely.
    #[default]
    Gateway,
    /// A client. The connection and the reply are charged to its `memory`.
    Client {
        address: IpAddr,
        memory: &'a Allocation,
    },
}

impl<'a> Initiator<'a> {
    pub(super) fn address(self) -> Option<IpAddr> {
        match self {
            Self::Gateway => None,
            Self::Client { address, .. } => Some(address),
        }
    }

    pub(super) fn memory(self) -> Option<&'a Allocation> {
        match self {
            Self::Gateway => None,
            Self::Client { memory, .. } => Some(memory),
        }
    }
}

/// When a request that may have reached a backend is retried. Each variant includes the ones before
/// it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum RetryPolicy {
    #[default]
    Never,
    /// Retry if the connection breaks or the reply is not HTTP.
    IfBroken,
    /// Also move to another backend if this one becomes unhealthy while the request waits.
    IfUnhealthy,
    /// Also retry if the reply cannot be used, such as a 5xx.
    IfUnusable,
}

impl RetryPolicy {
    pub(super) fn allows_retry_after(self, error: &UpstreamError) -> bool {
        match error {
            // Either nothing was sent, or the attempt was cancelled in order to retry it.
            _ if error.is_unreachable() => true,
            UpstreamError::Unhealthy => true,
            UpstreamError::Timeout | UpstreamError::Shed => false,
            // Asking the other backends too would add to the load, or multiply the loop.
            UpstreamError::TooManyRequests { .. } | UpstreamError::Loop => false,
            UpstreamError::Stale | UpstreamError::Interrupted | UpstreamError::Unreadable => {
                self >= Self::IfBroken
            }
            _ => self >= Self::IfUnusable,
        }
    }
}
