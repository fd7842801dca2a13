//! Why a request leaves its path, and what the client and the log get for it.

use pingora::http::ResponseHeader;

use crate::limiter::Shed;
use crate::request::Rejection;
use crate::telemetry::CLIENT_GONE;
use crate::upstream::UpstreamError;

pub enum Stop {
    /// The policy's decision. `prefix` is what comes before `/v3`, for the URL in a 401.
    Denied {
        rejection: Rejection,
        prefix: String,
    },
    /// A limit, or a request that is not valid.
    Refused(Rejection),
    /// Keystone gave no usable reply.
    Failed {
        error: UpstreamError,
        rejection: Rejection,
    },
    /// Keystone has refused the look-up for the request, with this reply.
    Answered {
        head: Box<ResponseHeader>,
        body: Vec<u8>,
    },
    ClientGone,
}

impl From<Rejection> for Stop {
    fn from(rejection: Rejection) -> Self {
        Self::Refused(rejection)
    }
}

impl From<Shed> for Stop {
    fn from(_: Shed) -> Self {
        Self::Refused(Rejection::Overloaded)
    }
}

impl From<UpstreamError> for Stop {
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

impl Stop {
    pub(super) fn denied(rejection: Rejection) -> Self {
        Self::Denied {
            rejection,
            prefix: String::new(),
        }
    }

    pub(super) fn under_prefix(mut self, path: &str) -> Self {
        if let Self::Denied { prefix, .. } = &mut self {
            path.clone_into(prefix);
        }
        self
    }

    /// Puts a rule's own refusal in the place of the usual one for Keystone's failure.
    pub fn failing_with(mut self, rules_refusal: Rejection) -> Self {
        if let Self::Failed { error, rejection } = &mut self
            && !error.is_unreachable()
        {
            *rejection = match (error, rules_refusal) {
                (UpstreamError::TooLarge, Rejection::ListFailed) => Rejection::ListTooLarge,
                _ => rules_refusal,
            };
        }
        self
    }

    /// The name of the limit or failure in logs and metrics. A decision is neither.
    pub fn error(&self) -> Option<&'static str> {
        match self {
            Self::Denied { .. } | Self::Answered { .. } => None,
            Self::Refused(rejection) | Self::Failed { rejection, .. } => Some(rejection.reason()),
            Self::ClientGone => Some(CLIENT_GONE),
        }
    }
}
