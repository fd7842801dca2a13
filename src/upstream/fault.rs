//! The ways a request to a backend fails.

use pingora::{Error, ErrorType};

use super::tls_problem;
use crate::limiter::Shed;

/// Safe to log: it holds no token and no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("no backend's name resolves to an address")]
    NoAddress,
    #[error("cannot connect: {0}")]
    Connect(Box<str>),
    #[error("cannot connect with TLS: {cause}")]
    Tls {
        cause: Box<str>,
        remedy: &'static str,
    },
    #[error("the connection broke before the reply was complete")]
    Interrupted,
    #[error("a pooled connection had closed")]
    Stale,
    #[error("its backend has become unhealthy")]
    Unhealthy,
    #[error("no reply in time")]
    Timeout,
    #[error("the reply's status is {0}")]
    Status(u16),
    #[error("the reply is not Keystone's (status {0})")]
    Foreign(u16),
    #[error("its health check is overdue")]
    Overdue,
    #[error("the reply is too large")]
    TooLarge,
    #[error("the reply is unreadable")]
    Unreadable,
    #[error("the request cannot be written as HTTP")]
    Unwritable,
    #[error("the gateway is short of memory")]
    Shed,
}

impl Fault {
    /// Whether it failed before anything was sent.
    pub fn is_unreachable(&self) -> bool {
        matches!(self, Self::NoAddress | Self::Connect(_) | Self::Tls { .. })
    }

    /// For a reply that is not the one asked for.
    pub fn unexpected(status: u16) -> Self {
        match status {
            429 | 500.. => Self::Status(status),
            _ => Self::Foreign(status),
        }
    }
}

/// For an error on an open connection. Only its kind is kept: pingora's text can quote a head,
/// tokens included.
impl From<Box<Error>> for Fault {
    fn from(error: Box<Error>) -> Self {
        if let Some(fault) = tls_problem::after_handshake(&error) {
            return fault;
        }
        match error.etype() {
            ErrorType::ReadTimedout | ErrorType::WriteTimedout => Self::Timeout,
            ErrorType::ConnectionClosed | ErrorType::ReadError | ErrorType::WriteError => {
                Self::Interrupted
            }
            _ => Self::Unreadable,
        }
    }
}

impl From<Shed> for Fault {
    fn from(_: Shed) -> Self {
        Self::Shed
    }
}
