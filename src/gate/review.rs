//! Looks at the reply to a guarded request before the client gets any of it, and notes the outcome.

use std::collections::BTreeSet;
use std::mem::take;
use std::slice;

use super::Stop;
use super::case::{self, Case, Guard};
use super::decided::Decided;
use super::lookup::Lookup;
use super::whose::{Whose, whose};
use crate::policy::body::BlobTrust;
use crate::policy::{
    Decision, Grant, Identity, Mode, Outcome, Owners, Reason, TRUST, Where, owners_of_each,
};
use crate::request::Refusal;
use crate::request::target::Target;
use crate::telemetry::Record;
use crate::upstream::{Fault, Reply};

/// A longer list streams, and its log line cannot say whose items it held.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;

pub struct Review<'a> {
    pub lookup: Lookup<'a>,
    pub reply: &'a mut Reply,
    pub record: &'a mut Record,
}

impl Review<'_> {
    /// For a request whose owners only its reply names.
    pub async fn undecided(self, case: Case) -> Result<(), Stop> {
        let decided = if self.status() >= 400 {
            case.rule_without_policy(Ok(Grant::KeystoneRefused), Vec::new())
                .apply(self.record)?
        } else if let Some(item) = self
            .lookup
            .item_in(self.reply, &case.guard.rule.item)
            .await?
        {
            case.decide(item.owners, &[]).apply(self.record)?
        } else if case.guard.mode == Mode::Enforce {
            case.rule_without_policy(Err(Refusal::OwnerUnknown), Vec::new())
                .apply(self.record)?
        } else {
            // Audit mode has sent the request as it came, perhaps as a HEAD or with a `Range`.
            match self.lookup.owners(&case, 0).await {
                Ok(owners) => case.decide(owners, &[]).apply(self.record)?,
                Err(miss) => miss.decide(case, self.record)?,
            }
        };
        self.decided(decided).await
    }

    pub async fn decided(mut self, decided: Decided) -> Result<(), Stop> {
        if decided.verdict.ruling == Ok(Grant::KeystoneRefused) && self.status() < 400 {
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

    async fn read(&mut self, decided: &Decided) -> Result<(), Stop> {
        let aim = &decided.aim;
        if decided.is_held_to_own(&self.lookup.request.target) {
            return Ok(());
        }
        if !self.is_success() {
            if *aim != Whose::Own {
                self.record.note_outcome(self.outcome_of_failure());
            }
            return Ok(());
        }

        let case = &decided.case;
        let is_head = self.lookup.request.is_head();
        let if_none_is_shown = match aim {
            Whose::Own => Outcome::Own,
            Whose::Unknown if !is_head => Outcome::Own,
            _ => Outcome::Nothing,
        };
        let shown = match case.resource.route.owners {
            // A trust's roles do not name its parties, but the look-up has.
            Where::InLookup(_) if !is_head => aim.clone(),
            _ => whose(Some(&case.caller), self.items().await?.as_deref()),
        };
        self.show(case.guard, shown, if_none_is_shown)
    }

    /// Notes what a successful read is about to show, once the log has room for that.
    fn show(&mut self, guard: Guard, shown: Whose, if_none: Outcome) -> Result<(), Stop> {
        let outcome = match &shown {
            Whose::Own => if_none,
            Whose::Others(users) => {
                guard.reserve_room(users.len(), self.record)?;
                Outcome::Shown
            }
            Whose::Unknown => {
                guard.reserve_room(0, self.record)?;
                Outcome::Unknown
            }
        };
        self.record.note_outcome(outcome);
        self.note_shown(shown);
        Ok(())
    }

    async fn write(&mut self, decided: Decided) -> Result<(), Stop> {
        let is_own = decided.aim == Whose::Own;
        if !self.is_success() {
            let outcome = if is_own {
                Outcome::Own
            } else {
                self.outcome_of_failure()
            };
            self.record.note_outcome(outcome);
            return Ok(());
        }
        if !is_own {
            self.record.note_outcome(Outcome::Changed);
        }
        if decided.case.guard.rule.shows_items {
            self.confirm_owner(&decided).await?;
        } else if is_own {
            self.record.note_outcome(Outcome::Own);
        }
        self.note_trustor(&decided).await;
        Ok(())
    }

    /// The item can change hands between its look-up and the write. The reply is the item as it is.
    async fn confirm_owner(&mut self, decided: &Decided) -> Result<(), Stop> {
        let case = &decided.case;
        let Some(item) = self
            .lookup
            .item_in(self.reply, &case.guard.rule.item)
            .await?
        else {
            let is_exempt = matches!(decided.verdict.ruling, Ok(Grant::Exempt(_)));
            if case.guard.mode == Mode::Enforce && !is_exempt {
                return Err(Fault::Unreadable.into());
            }
            return Ok(());
        };
        let shown = whose(Some(&case.caller), Some(slice::from_ref(&item.owners)));
        if shown == Whose::Own {
            if decided.aim == Whose::Own {
                self.record.note_outcome(Outcome::Own);
            }
        } else {
            let mut applied = Ok(());
            if item.owners != decided.owners {
                applied = self.judge_again(decided, &item.owners);
            }
            // The write is done, whether or not the client gets to see its reply.
            self.record.note_outcome(Outcome::Changed);
            applied?;
        }
        self.note_shown(shown);
        Ok(())
    }

    fn judge_again(&mut self, decided: &Decided, owners: &Owners) -> Result<(), Stop> {
        let verdict = decided.case.ask_policy(owners, decided.write.as_ref());
        let is_withheld = verdict.enforced_refusal().is_some();
        // If the look-up has named another, that one stays the `owner` and this one is in `shown`.
        if let Some(owner) = owners.first()
            && (is_withheld || !matches!(decided.aim, Whose::Others(_)))
        {
            self.record.note_owner(owner);
        }
        let was_passed =
            matches!(decided.verdict.ruling, Ok(grant) if grant != Grant::KeystoneRefused);
        if was_passed && verdict.ruling.is_err() {
            case::apply(verdict, self.record)?;
        }
        Ok(())
    }

    /// A stored EC2 key that names a trust is a way into the account of that trust's trustor.
    async fn note_trustor(&mut self, decided: &Decided) {
        let case = &decided.case;
        let Some(write) = &decided.write else {
            return;
        };
        if !write.names_another_trust(&case.caller) {
            return;
        }
        let has_owner = decided.owner().is_some();
        if has_owner {
            self.record.note_trustor(None);
        }
        let BlobTrust::Id(trust_id) = &write.trust else {
            return;
        };
        let target = Target::under(
            case.resource.prefix(),
            ["v3", "OS-TRUST", "trusts", trust_id],
        );
        let Ok(trust) = self.lookup.fetch(case, target, &TRUST).await else {
            return;
        };
        match trust.owners.first() {
            Some(trustor) if has_owner => self.record.note_trustor(Some(trustor)),
            Some(trustor) if *trustor != case.caller.user_id => self.record.note_owner(trustor),
            _ => {}
        }
    }

    /// The owners of each item that the client is about to get, or `None` if they cannot be told.
    async fn items(&mut self) -> Result<Option<Vec<Owners>>, Stop> {
        if self.lookup.request.is_head() {
            return Ok(Some(Vec::new()));
        }
        let memory = self.lookup.memory;
        if self
            .reply
            .buffer_body(MAX_LIST_BYTES, memory)
            .await?
            .is_none()
        {
            return Ok(None);
        }
        let body = take(&mut self.reply.body);
        let read = memory
            .off_thread(move || (owners_of_each(&body), body))
            .await?;
        let (items, body) = read.ok_or(Refusal::Internal)?;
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
