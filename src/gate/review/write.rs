//! What a write has changed.

use std::slice;

use super::Review;
use crate::gate::decided::Decided;
use crate::gate::whose::{Whose, whose};
use crate::gate::{Stop, case};
use crate::policy::body::BlobTrust;
use crate::policy::{AllowReason, Mode, Outcome, Owners, TRUST};
use crate::request::target::Target;
use crate::upstream::UpstreamError;

impl Review<'_> {
    pub(super) async fn write(&mut self, decided: Decided) -> Result<(), Stop> {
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
        let kind = &case.guard.rule.item;
        let Some(item) = self.lookup.item_in(self.reply, kind).await? else {
            let is_exempt = matches!(decided.verdict.result, Ok(AllowReason::Exempt(_)));
            if case.guard.mode == Mode::Enforce && !is_exempt {
                return Err(UpstreamError::Unreadable.into());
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
        let is_withheld = verdict.enforced_rejection().is_some();
        // If the look-up has named another, that one stays the `owner` and this one is in `shown`.
        if let Some(owner) = owners.first()
            && (is_withheld || !matches!(decided.aim, Whose::Others(_)))
        {
            self.record.note_owner(owner);
        }
        let was_passed = matches!(decided.verdict.result, Ok(allow_reason) if allow_reason != AllowReason::KeystoneRefused);
        if was_passed && verdict.result.is_err() {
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
}
