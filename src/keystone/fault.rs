//! The ways a call to Keystone fails.

use pingora::{Error, ErrorType};

use crate::shares::Shed;

/// Safe to log: it holds nothing from a request's or a reply's head or body.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("no backend's name resolves to an address")]
    NoAddress,
    #[error("cannot connect: {0}")]
    Connect(Box<str>),
    #[error("the connection broke before the reply was complete")]
    Interrupted,
    #[error("no reply in time")]
    Timeout,
    #[error("the reply's status is {0}")]
    Status(u16),
    #[error("the reply is too large")]
    TooLarge,
    #[error("the reply is unreadable")]
    Unreadable,
    #[error("the request cannot be written as HTTP")]
    Unwritable,
    #[error("the gateway is short of memory")]
    Shed,
    #[error("the service account cannot log in: {0}")]
    Login(Box<Fault>),
    #[error("the service account may not validate this token (status {0})")]
    AccountRefused(u16),
}

impl Fault {
    /// No HTTP has been sent or read yet, so the cause can be quoted.
    pub fn while_connecting(error: &Error) -> Self {
        let text = match error.etype() {
            // Here the root cause is only the local address.
            ErrorType::TLSHandshakeFailure | ErrorType::ConnectTimedout => error
                .context
                .as_ref()
                .map_or("", |context| context.as_str())
                .to_owned(),
            _ => error.root_cause().to_string(),
        };
        let innermost = text.rsplit("context: ").next().unwrap_or_default();
        Self::Connect(innermost.trim().into())
    }
}

/// For an error on an open connection. Only its kind is kept: pingora's text can quote a head,
/// tokens included.
impl From<&Error> for Fault {
    fn from(error: &Error) -> Self {
        match error.etype() {
            ErrorType::ReadTimedout | ErrorType::WriteTimedout => Self::Timeout,
            ErrorType::ConnectionClosed | ErrorType::ReadError | ErrorType::WriteError => {
                Self::Interrupted
            }
            _ => Self::Unreadable,
        }
    }
}

impl From<Box<Error>> for Fault {
    fn from(error: Box<Error>) -> Self {
        Self::from(&*error)
    }
}

impl From<Shed> for Fault {
    fn from(_: Shed) -> Self {
        Self::Shed
    }
}
