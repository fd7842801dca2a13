//! Derivation of a request's `outcome`.

use super::facts::{Facts, Inspection, Ownership, Progress};
use crate::policy::Outcome;
use crate::request::Method;

/// What is known so far about the effect of a guarded request.
///
/// A request can be cancelled at any await point, so the outcome must be true at every stage.
pub struct Effect {
    pub operation: Operation,
    pub has_caller: bool,
    /// Whose items the request targets.
    pub target: Ownership,
    pub progress: Progress,
    /// Whose items the reply holds, if it is a success and has been inspected.
    pub reply_items: Option<Ownership>,
    /// Whether Keystone's reply leaves open what a write did.
    pub is_reply_inconclusive: bool,
    /// Whether the gateway answers with a denial, or with `log_full`.
    pub is_rejected: bool,
}

/// The kind of request.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Get,
    HeadOrOptions,
    Write,
    /// Any request whose reply issues a token, while `logins` is on.
    Login,
}

impl Facts {
    /// Returns the effect so far, or `None` if no rule guards or records the request.
    pub fn effect(&self) -> Option<Effect> {
        if !self.is_recorded() {
            return None;
        }
        Some(Effect {
            operation: match self.method {
                _ if self.is_login => Operation::Login,
                Method::Get => Operation::Get,
                Method::Head | Method::Options => Operation::HeadOrOptions,
                _ => Operation::Write,
            },
            has_caller: self.caller().is_some(),
            target: self.target_ownership(),
            progress: self.progress,
            reply_items: self.reply_ownership(),
            is_reply_inconclusive: self.is_reply_inconclusive(),
            is_rejected: self.is_rejected,
        })
    }

    fn is_reply_inconclusive(&self) -> bool {
        match self.progress {
            // Keystone stores a user's new password before it finds a conflict in another field.
            Progress::Replied(409) => self.method == Method::Patch,
            Progress::Replied(201) => {
                self.inspection == Inspection::NewItem && self.created.is_none()
            }
            _ => false,
        }
    }

    /// Returns the log's `outcome`.
    pub fn outcome(&self) -> Option<Outcome> {
        Some(self.effect()?.outcome())
    }
}

impl Effect {
    /// Returns the outcome that holds if the request ends now.
    pub fn outcome(&self) -> Outcome {
        match self.operation {
            Operation::Get | Operation::HeadOrOptions => self.outcome_of_read(),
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
            (_, Progress::RepliedOutsideApi | Progress::IssuedToken) => Outcome::Nothing,
            (Some(Ownership::Others(_)), _) => Outcome::Shown,
            (Some(Ownership::Unknown), _) => Outcome::Unknown,
            (Some(Ownership::Own), _) if was_own_list => Outcome::Own,
            (None, Progress::Replied(status))
                if Outcome::of_failure(status) == Outcome::Refused =>
            {
                Outcome::Refused
            }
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
            Progress::NotSent | Progress::RepliedOutsideApi | Progress::IssuedToken => {
                Outcome::Nothing
            }
            Progress::LookupRefused(status) => Outcome::of_failure(status),
            Progress::Sent => Outcome::Unknown,
            Progress::Replied(_) if self.is_reply_inconclusive => Outcome::Unknown,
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
