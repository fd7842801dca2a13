//! Looks at the reply to a guarded request before the client gets any of it, and notes the outcome.

mod read;
mod write;

use std::collections::BTreeSet;
use std::mem::take;

use super::Stop;
use super::case::{Case, Guard, NO_BODY};
use super::decided::Decided;
use super::lookup::Lookup;
use super::whose::{Whose, whose};
use crate::policy::{
    AllowReason, Decision, Identity, Mode, Outcome, Owners, Reason, owners_of_each,
};
use crate::request::Rejection;
use crate::telemetry::Record;
use crate::upstream::Reply;

/// A longer list streams, and its log line cannot say whose items it held.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;

pub struct Review<'a> {
    pub lookup: Lookup<'a>,
    pub reply: &'a mut Reply,
    pub record: &'a mut Record,
}

impl Review<'_> {
    /// For a request whose owners only its reply names.
    pub async fn undecided(mut self, case: Case) -> Result<(), Stop> {
        let decided = self.decide_by_reply(case).await?;
        self.decided(decided).await
    }

    async fn decide_by_reply(&mut self, case: Case) -> Result<Decided, Stop> {
        if self.status() >= 400 {
            let decided = case.rule_without_policy(Ok(AllowReason::KeystoneRefused), Vec::new());
            return decided.apply(self.record);
        }
        let kind = &case.guard.rule.item;
        if let Some(item) = self.lookup.item_in(self.reply, kind).await? {
            return case.decide(item.owners, NO_BODY).apply(self.record);
        }
        if case.guard.mode == Mode::Enforce {
            let decided = case.rule_without_policy(Err(Rejection::OwnerUnknown), Vec::new());
            return decided.apply(self.record);
        }
        // Audit mode has sent the request as it came, perhaps as a HEAD or with a `Range`.
        let without_query = case.resource.target.parent(0);
        match self.lookup.owners(&case, without_query).await {
            Ok(owners) => case.decide(owners, NO_BODY).apply(self.record),
            Err(miss) => miss.decide(case, self.record),
        }
    }

    pub async fn decided(mut self, decided: Decided) -> Result<(), Stop> {
        if decided.verdict.result == Ok(AllowReason::KeystoneRefused) && self.status() < 400 {
            // Keystone has refused the look-up and served the request, which enforce mode never sends.
            self.record
                .note_decision(Decision::WouldDeny, Reason::KeystoneRefused);
        }
        if self.lookup.request.is_read() {
            self.read(&decided).await
        } else {
            self.write(decided).await
        }
    }

    /// For a request in audit mode whose target or token could not be judged.
    pub async fn unjudged(mut self, guard: Guard, caller: Option<Identity>) -> Result<(), Stop> {
        let is_read = self.lookup.request.is_read();
        if !self.is_success() {
            self.record.note_outcome(self.outcome_of_failure());
            return Ok(());
        }
        if !is_read {
            self.record.note_outcome(Outcome::Changed);
        }
        if !guard.rule.shows_items {
            return Ok(());
        }
        let shown = whose(caller.as_ref(), self.items().await?.as_deref());
        if !is_read {
            self.note_shown(shown);
            return Ok(());
        }
        let if_none_is_shown = match caller {
            Some(_) => Outcome::Own,
            None => Outcome::Nothing,
        };
        self.show(guard, shown, if_none_is_shown)
    }

    /// The owners of each item that the client is about to get, or `None` if they cannot be told.
    async fn items(&mut self) -> Result<Option<Vec<Owners>>, Stop> {
        if self.lookup.request.is_head() {
            return Ok(Some(Vec::new()));
        }
        let memory = self.lookup.memory;
        let whole_body = self.reply.buffer_body(MAX_LIST_BYTES, memory).await?;
        if whole_body.is_none() {
            return Ok(None);
        }
        let body = take(&mut self.reply.body);
        let read = memory
            .run_blocking(move || (owners_of_each(&body), body))
            .await?;
        let (items, body) = read.ok_or(Rejection::Internal)?;
        self.reply.body = body;
        Ok(items)
    }

    fn note_shown(&mut self, shown: Whose) {
        match shown {
            Whose::Own => self.record.note_shown(BTreeSet::new()),
            Whose::Others(users) => self.record.note_shown(users),
            Whose::Unknown => {}
        }
    }

    fn outcome_of_failure(&self) -> Outcome {
        // A server's error can come after the write has been carried out.
        if !self.lookup.request.is_read() && self.status() >= 500 {
            return Outcome::Unknown;
        }
        Outcome::of_failure(self.status())
    }

    fn status(&self) -> u16 {
        self.reply.head.status.as_u16()
    }

    fn is_success(&self) -> bool {
        self.reply.head.status.is_success()
    }
}
