//! The errors that a request to a backend can end with.

use std::io::{self, ErrorKind};

use http::HeaderValue;
use http::header::{LOCATION, RETRY_AFTER};
use pingora::http::ResponseHeader;
use pingora::{Error, ErrorType};

use super::{Address, tls_error};
use crate::limiter::Shed;
use crate::telemetry::redact;

/// The reason why a backend gave no usable reply. It is safe to log, because it holds no token and
/// no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum UpstreamError {
    #[error("no backend's name resolves to an address")]
    NoAddress,
    #[error("cannot connect: {0}")]
    Connect(Box<str>),
    #[error("cannot connect: no permission to open the socket")]
    SocketForbidden,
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
    #[error("the reply's status is 429")]
    TooManyRequests { retry_after: Option<HeaderValue> },
    #[error("keystone.urls leads back to the gateway (status 508)")]
    Loop,
    #[error("the reply is not Keystone's (status {0})")]
    NotKeystone(u16),
    #[error("the reply is not Keystone's (status {status}, a redirect to {target})")]
    Redirect { status: u16, target: Box<str> },
    #[error("its health check is overdue")]
    Overdue,
    #[error("the reply is too large")]
    TooLarge,
    #[error("the reply is compressed, although the gateway asked for it plain")]
    Compressed,
    #[error("the reply is unreadable")]
    Unreadable,
    #[error("the request cannot be written as HTTP")]
    Unwritable,
    #[error("the gateway is short of memory")]
    Shed,
}

impl UpstreamError {
    /// Returns whether the request failed before anything was sent.
    pub fn is_unreachable(&self) -> bool {
        matches!(
            self,
            Self::NoAddress | Self::Connect(_) | Self::SocketForbidden | Self::Tls { .. }
        )
    }

    /// Returns the error for a reply with an unexpected status.
    pub fn unexpected(head: &ResponseHeader) -> Self {
        match head.status.as_u16() {
            429 => Self::TooManyRequests {
                retry_after: head.headers.get(RETRY_AFTER).cloned(),
            },
            status @ 300..400 if let Some(target) = redirect_target(head) => Self::Redirect {
                status,
                target: target.into(),
            },
            508 => Self::Loop,
            status @ 500.. => Self::Status(status),
            status => Self::NotKeystone(status),
        }
    }

    /// Returns the error for a connection that could not be opened.
    pub(super) fn of_connect(error: &io::Error, address: &Address) -> Self {
        let cause = match (address, error.kind()) {
            (Address::Tcp(_), ErrorKind::AddrNotAvailable) => {
                format!("{error}. This host may have run out of ephemeral ports")
            }
            (Address::Unix(_), ErrorKind::NotFound) => "there is no such socket".into(),
            (Address::Unix(_), ErrorKind::ConnectionRefused) => {
                "nothing listens on the socket".into()
            }
            (Address::Unix(_), ErrorKind::PermissionDenied) => return Self::SocketForbidden,
            _ => error.to_string(),
        };
        Self::Connect(cause.into())
    }
}

fn redirect_target(head: &ResponseHeader) -> Option<String> {
    redact::url(head.headers.get(LOCATION)?.to_str().ok()?)
}

/// Converts an error on an open connection. Only its kind is kept, because pingora's message can
/// quote a request head, including its tokens.
impl From<Box<Error>> for UpstreamError {
    fn from(error: Box<Error>) -> Self {
        if let Some(error) = tls_error::after_handshake(&error) {
            return error;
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

impl From<Shed> for UpstreamError {
    fn from(_: Shed) -> Self {
        Self::Shed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_ports_is_named() {
        let address = Address::Tcp(([127, 0, 0, 1], 1).into());
        let describe =
            |kind: ErrorKind| UpstreamError::of_connect(&kind.into(), &address).to_string();
        assert!(describe(ErrorKind::AddrNotAvailable).contains("ephemeral ports"));
        assert!(!describe(ErrorKind::ConnectionRefused).contains("ports"));
    }
}
