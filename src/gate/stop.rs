//! Why a request leaves its path.

use crate::keystone::Fault;
use crate::refusal::Refusal;
use crate::shares::Shed;

pub enum Stop {
    /// The policy's decision.
    Denied(Refusal),
    /// A limit, or a request that is not valid.
    Refused(Refusal),
    /// Keystone gave no usable reply.
    Failed(Fault),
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
    /// What to answer, if the client is still there.
    pub fn refusal(&self, is_guarded: bool) -> Option<Refusal> {
        Some(match self {
            Self::ClientGone => return None,
            Self::Denied(refusal) | Self::Refused(refusal) => *refusal,
            Self::Failed(Fault::NoAddress | Fault::Connect(_) | Fault::Tls(_)) => {
                Refusal::NoBackend
            }
            Self::Failed(Fault::TooLarge) if is_guarded => Refusal::ListTooLarge,
            Self::Failed(_) if is_guarded => Refusal::ListFailed,
            Self::Failed(Fault::Timeout) => Refusal::UpstreamTimeout,
            Self::Failed(_) => Refusal::UpstreamFailed,
        })
    }
}
