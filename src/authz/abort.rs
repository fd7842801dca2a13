//! The ways in which a request ends without a reply from Keystone.

use pingora::http::ResponseHeader;

use crate::limiter::Shed;
use crate::request::Rejection;
use crate::telemetry::CLIENT_GONE;
use crate::upstream::UpstreamError;

/// The reason why the gateway answers a request itself.
pub enum Abort {
    /// The policy denied the request. `prefix` is the path before `/v3`, for the URL in a 401.
    Denied {
        rejection: Rejection,
        prefix: String,
    },
    /// The request is not valid, or exceeds a limit.
    Rejected(Rejection),
    /// Keystone gave no usable reply.
    Failed {
        error: UpstreamError,
        rejection: Rejection,
    },
    /// Keystone refused the lookup with this reply, which is returned to the client.
    LookupRefused {
        head: Box<ResponseHeader>,
        body: Vec<u8>,
    },
    ClientGone,
}

impl From<Rejection> for Abort {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

impl From<Shed> for Abort {
    fn from(_: Shed) -> Self {
        Self::Rejected(Rejection::Overloaded)
    }
}

impl From<UpstreamError> for Abort {
    fn from(error: UpstreamError) -> Self {
        let rejection = match error {
            UpstreamError::Shed => return Shed.into(),
            UpstreamError::Timeout => Rejection::UpstreamTimeout,
            _ if error.is_unreachable() => Rejection::NoBackend,
            _ => Rejection::UpstreamFailed,
        };
        Self::Failed { error, rejection }
    }
}

impl Abort {
    pub(super) fn denied(rejection: Rejection) -> Self {
        Self::Denied {
            rejection,
            prefix: String::new(),
        }
    }

    pub(super) fn with_prefix(mut self, path: &str) -> Self {
        if let Self::Denied { prefix, .. } = &mut self {
            path.clone_into(prefix);
        }
        self
    }

    /// Replaces the usual 502 or 504 for an upstream failure with a rule's own error response.
    pub fn with_upstream_rejection(mut self, rule_rejection: Rejection) -> Self {
        if let Self::Failed { error, rejection } = &mut self
            && !error.is_unreachable()
        {
            *rejection = match (error, rule_rejection) {
                (UpstreamError::TooLarge, Rejection::ListFailed) => Rejection::ListTooLarge,
                _ => rule_rejection,
            };
        }
        self
    }

    /// Returns the name of the limit or failure for the log and the metrics. A denial is neither.
    pub fn error(&self) -> Option<&'static str> {
        match self {
            Self::Denied { .. } | Self::LookupRefused { .. } => None,
            Self::Rejected(rejection) | Self::Failed { rejection, .. } => Some(rejection.reason()),
            Self::ClientGone => Some(CLIENT_GONE),
        }
    }
}
