//! What goes with a request's head: its body, its sender, and when it may be sent again.

use std::net::{IpAddr, SocketAddr};

use super::Fault;
use crate::limiter::Allocation;

#[derive(Clone, Copy, Default)]
pub struct Call<'a> {
    pub sender: Sender<'a>,
    pub body: &'a [u8],
    pub resend: Resend,
    /// The backends that are not to get it.
    pub avoided: &'a [SocketAddr],
}

#[derive(Clone, Copy, Default)]
pub enum Sender<'a> {
    /// The gateway itself. Its replies are small, and are read whole.
    #[default]
    Gateway,
    /// A client, whose `memory` pays for the connection and the reply.
    Client {
        address: IpAddr,
        memory: &'a Allocation,
    },
}

impl<'a> Sender<'a> {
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

/// When a request that may have reached a backend is sent again. Each includes those before it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Resend {
    #[default]
    Never,
    IfBroken,
    IfUnhealthy,
    IfUnusable,
}

impl Resend {
    pub(super) fn allows_another_attempt_after(self, fault: &Fault) -> bool {
        match fault {
            // Nothing was sent, or the attempt was given up for the sake of another.
            Fault::Connect(_) | Fault::Tls { .. } | Fault::Unhealthy => true,
            Fault::Timeout | Fault::Shed => false,
            Fault::Stale | Fault::Interrupted | Fault::Unreadable => self >= Self::IfBroken,
            _ => self >= Self::IfUnusable,
        }
    }
}
