//! The computation of a request's `outcome` from the facts that authorization has gathered.

use super::ownership::Ownership;
use crate::policy::Outcome;

/// What is known so far about the effect of a guarded request.
///
/// A request can be cancelled at any await point, so the outcome must be true at every stage.
pub struct Effect {
    pub operation: Operation,
    pub has_caller: bool,
    /// Whose items the request targets. It is `Unknown` until the request is allowed.
    pub target: Ownership,
    pub progress: Progress,
    /// Whose items the reply holds, if it is a success and has been inspected.
    pub reply_items: Option<Ownership>,
    /// Whether the gateway answers with a denial, or with `log_full`.
    pub is_rejected: bool,
}

/// The kind of request.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Get,
    /// HEAD or OPTIONS, whose reply holds no item.
    Head,
    Write,
    /// Any request whose reply issues a token, while `logins` is on.
    Login,
}

/// How far a request has got on its way to Keystone.
#[derive(Clone, Copy)]
pub enum Progress {
    NotSent,
    /// The request was not sent, because Keystone answered its lookup with this status.
    LookupRefused(u16),
    /// Keystone may have received the request, and has not replied.
    Sent,
    Replied(u16),
    /// A success that shows and changes no item: a login, or a reply from outside the API.
    RepliedWithoutEffect,
}

impl Effect {
    /// Returns the effect of a request about which nothing is known yet.
    pub fn new(operation: Operation) -> Self {
        Self {
            operation,
            has_caller: false,
            target: Ownership::Unknown,
            progress: Progress::NotSent,
            reply_items: None,
            is_rejected: false,
        }
    }

    /// Returns the outcome that holds if the request ends now.
    pub fn outcome(&self) -> Outcome {
        match self.operation {
            Operation::Get | Operation::Head => self.outcome_of_read(),
            Operation::Write => self.outcome_of_write(),
            Operation::Login => Outcome::Login,
        }
    }

    fn outcome_of_read(&self) -> Outcome {
        if self.is_rejected {
            return Outcome::Refused;
        }
        // An unfiltered list that turned out to hold nothing but the caller's own items.
        let was_own_list = self.target == Ownership::Unknown
            && self.has_caller
            && self.operation == Operation::Get;
        match (&self.reply_items, self.progress) {
            (_, Progress::RepliedWithoutEffect) => Outcome::Nothing,
            (Some(Ownership::Others(_)), _) => Outcome::Shown,
            (Some(Ownership::Unknown), _) => Outcome::Unknown,
            (Some(Ownership::Own), _) if was_own_list => Outcome::Own,
            _ if self.target == Ownership::Own => Outcome::Own,
            (None, Progress::Replied(status) | Progress::LookupRefused(status)) => {
                Outcome::of_failure(status)
            }
            _ => Outcome::Nothing,
        }
    }

    fn outcome_of_write(&self) -> Outcome {
        let targets_own = self.target == Ownership::Own;
        match self.progress {
            Progress::NotSent if self.is_rejected => Outcome::Refused,
            Progress::NotSent | Progress::RepliedWithoutEffect => Outcome::Nothing,
            Progress::LookupRefused(status) => Outcome::of_failure(status),
            Progress::Sent => Outcome::Unknown,
            // The write is done, even if its reply is withheld from the client.
            Progress::Replied(200..300) if !targets_own => Outcome::Changed,
            Progress::Replied(200..300) => match self.reply_items {
                Some(Ownership::Others(_)) => Outcome::Changed,
                Some(Ownership::Unknown) => Outcome::Unknown,
                Some(Ownership::Own) | None => Outcome::Own,
            },
            // A server error can occur after the write has been carried out.
            Progress::Replied(500..) => Outcome::Unknown,
            Progress::Replied(_) if targets_own => Outcome::Nothing,
            Progress::Replied(status) => Outcome::of_failure(status),
        }
    }
}

#[cfg(test)]
mod tests;
