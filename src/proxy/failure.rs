//! Decides what a failure means: an error reply, or just the end.

use pingora::protocols::http::ServerSession;
use pingora::{Error, ErrorSource, ErrorType};

use crate::gate::Verdict;
use crate::keystone::Fault;
use crate::refusal::Refusal;

/// Why a request did not get a whole reply from Keystone.
pub struct Failure {
    /// What to answer, if the client is still there and has had no reply yet.
    pub refusal: Option<Refusal>,
    /// The name for logs and metrics.
    pub name: &'static str,
    pub fault: Option<Fault>,
}

/// Carries one of the gateway's own errors through pingora to [`Failure::of`].
pub fn error_of(cause: impl std::error::Error + Send + Sync + 'static) -> Box<Error> {
    let mut error = Error::new(ErrorType::InternalError);
    error.set_cause(cause);
    error
}

fn has_replied(session: &ServerSession) -> bool {
    session
        .response_written()
        .is_some_and(|head| !head.status.is_informational())
}

impl Failure {
    pub fn of(error: &Error, session: &mut ServerSession, verdict: &Verdict) -> Self {
        let cause = error.root_cause();
        let is_upstream = *error.esource() == ErrorSource::Upstream;
        let fault =
            (cause.downcast_ref().cloned()).or_else(|| is_upstream.then(|| Fault::from(error)));
        let refusal = match (cause.downcast_ref::<Refusal>(), &fault) {
            (Some(&refusal), _) => Some(refusal),
            // Keystone was waiting for the client.
            (_, Some(Fault::Timeout)) if !session.is_body_done() => Some(Refusal::SlowBody),
            (_, Some(fault)) => Some(upstream_refusal(fault, verdict.judgement().is_some())),
            (None, None) => client_refusal(error),
        };
        Self {
            refusal: refusal.filter(|_| !has_replied(session)),
            name: refusal.map_or("client_gone", Refusal::reason),
            fault,
        }
    }
}

fn upstream_refusal(fault: &Fault, is_guarded: bool) -> Refusal {
    match fault {
        Fault::NoAddress | Fault::Connect(_) => Refusal::NoBackend,
        Fault::TooLarge if is_guarded => Refusal::ListTooLarge,
        _ if is_guarded => Refusal::ListFailed,
        Fault::Timeout => Refusal::UpstreamTimeout,
        _ => Refusal::UpstreamFailed,
    }
}

fn client_refusal(error: &Error) -> Option<Refusal> {
    use ErrorType::{
        ConnectionClosed, H2Error, ReadError, ReadTimedout, WriteError, WriteTimedout,
    };
    match (error.etype(), error.esource()) {
        (ConnectionClosed | ReadError | WriteError | WriteTimedout | H2Error, _) => None,
        (ReadTimedout, _) => Some(Refusal::SlowBody),
        (_, ErrorSource::Downstream) => Some(Refusal::Malformed),
        _ => Some(Refusal::Internal),
    }
}
