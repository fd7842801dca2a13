//! Why a request leaves its path, and what the client and the log get for it.

use pingora::http::ResponseHeader;

use crate::request::Refusal;
use crate::shares::Shed;
use crate::telemetry::CLIENT_GONE;
use crate::upstream::Fault;

pub enum Stop {
    /// The policy's decision. `prefix` is what comes before `/v3`, for the URL in a 401.
    Denied {
        refusal: Refusal,
        prefix: String,
    },
    /// A limit, or a request that is not valid.
    Refused(Refusal),
    /// Keystone gave no usable reply.
    Failed {
        fault: Fault,
        refusal: Refusal,
    },
    /// Keystone has refused the look-up for the request, with this reply.
    Answered {
        head: Box<ResponseHeader>,
        body: Vec<u8>,
    },
    ClientGone,
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Shed> for Stop {
    fn from(_: Shed) -> Self {
        Self::Refused(Refusal::Overloaded)
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        let refusal = match fault {
            Fault::Shed => return Shed.into(),
            Fault::Timeout => Refusal::UpstreamTimeout,
            _ if fault.is_unreachable() => Refusal::NoBackend,
            _ => Refusal::UpstreamFailed,
        };
        Self::Failed { fault, refusal }
    }
}

impl Stop {
    pub(super) fn denied(refusal: Refusal) -> Self {
        Self::Denied {
            refusal,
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
    pub fn failing_with(mut self, rules_refusal: Refusal) -> Self {
        if let Self::Failed { fault, refusal } = &mut self
            && !fault.is_unreachable()
        {
            *refusal = match (fault, rules_refusal) {
                (Fault::TooLarge, Refusal::ListFailed) => Refusal::ListTooLarge,
                _ => rules_refusal,
            };
        }
        self
    }

    /// The name of the limit or failure in logs and metrics. A decision is neither.
    pub fn error(&self) -> Option<&'static str> {
        match self {
            Self::Denied { .. } | Self::Answered { .. } => None,
            Self::Refused(refusal) | Self::Failed { refusal, .. } => Some(refusal.reason()),
            Self::ClientGone => Some(CLIENT_GONE),
        }
    }
}
