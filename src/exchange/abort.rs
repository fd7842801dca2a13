//! The ways in which a request ends without a reply from Keystone.

use super::{ErrorReply, Findings};
use crate::limiter::Shed;
use crate::request::{Method, Rejection};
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
    LookupRefused(ErrorReply),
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
            UpstreamError::Loop => Rejection::Loop,
            UpstreamError::Timeout => Rejection::UpstreamTimeout,
            _ if error.is_unreachable() => Rejection::NoBackend,
            _ => Rejection::UpstreamFailed,
        };
        Self::Failed { error, rejection }
    }
}

impl Abort {
    /// Replaces the usual 502 or 504 with the rule's own 503, if the request is a guarded read. A
    /// write keeps its status, because a 503 invites a retry and the write may have been carried out.
    pub fn for_guarded_read(mut self, method: Method, findings: &Findings) -> Self {
        if let Self::Failed { error, rejection } = &mut self
            && !error.is_unreachable()
            && method.is_read()
            && let Some(guard) = &findings.guard
            && let Some(rule) = guard.rule.name.rule()
        {
            *rejection = rule.upstream_failure;
        }
        self
    }

    /// Returns the name of the limit or failure for the log and the metrics. A denial is neither.
    pub fn error(&self) -> Option<&'static str> {
        match self {
            Self::Denied { .. } | Self::LookupRefused(_) => None,
            Self::Rejected(rejection) | Self::Failed { rejection, .. } => Some(rejection.reason()),
            Self::ClientGone => Some(CLIENT_GONE),
        }
    }
}
