//! Why a request leaves its path.

use pingora::http::ResponseHeader;

use super::Trail;
use crate::request::Refusal;
use crate::shares::Shed;
use crate::upstream::Fault;

pub enum Stop {
    /// The policy's decision.
    Denied(Refusal),
    /// A limit, or a request that is not valid.
    Refused(Refusal),
    /// Keystone gave no usable reply.
    Failed(Fault),
    /// Keystone has refused the look-up for a request, with this head and body.
    Answered(Box<ResponseHeader>, Vec<u8>),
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
        match fault {
            Fault::Shed => Shed.into(),
            fault => Self::Failed(fault),
        }
    }
}

impl Stop {
    /// Which of the gateway's own replies to give, if any.
    pub fn refusal(&self, trail: &Trail) -> Option<Refusal> {
        let rule_failed = trail.case.as_ref().map(|case| case.rule.failed);
        Some(match (self, rule_failed) {
            (Self::ClientGone | Self::Answered(..), _) => return None,
            (Self::Denied(refusal) | Self::Refused(refusal), _) => *refusal,
            (Self::Failed(fault), _) if fault.is_unreachable() => Refusal::NoBackend,
            (Self::Failed(Fault::TooLarge), Some(Refusal::ListFailed)) => Refusal::ListTooLarge,
            (Self::Failed(_), Some(failed)) => failed,
            (Self::Failed(Fault::Timeout), None) => Refusal::UpstreamTimeout,
            (Self::Failed(_), None) => Refusal::UpstreamFailed,
        })
    }

    /// The name of the limit or failure in logs and metrics. A decision is neither.
    pub fn error(&self, trail: &Trail) -> Option<&'static str> {
        match self {
            Self::Denied(_) | Self::Answered(..) => None,
            Self::ClientGone => Some("client_gone"),
            _ => self.refusal(trail).map(Refusal::reason),
        }
    }
}
