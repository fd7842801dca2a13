//! What a write has changed.

use std::slice;

use super::ResponseInspector;
use crate::authz::Abort;
use crate::authz::enforcement::Allowed;
use crate::authz::ownership::{Ownership, ownership};
use crate::policy::body::BlobTrust;
use crate::policy::{AllowReason, Mode, Outcome, Owners, TRUST};
use crate::request::target::Target;
use crate::upstream::UpstreamError;

impl ResponseInspector<'_> {
    pub(super) async fn write(&mut self, mut allowed: Allowed) -> Result<(), Abort> {
        let is_own = allowed.target_ownership == Ownership::Own;
        if !self.is_success() {
            let outcome = if is_own {
                Outcome::Own
            } else {
                self.outcome_of_failure()
            };
            self.record.set_outcome(outcome);
            return Ok(());
        }
        if !is_own {
            self.record.set_outcome(Outcome::Changed);
        }
        if allowed.authz.active_rule.rule.shows_items {
            allowed = self.confirm_owner(allowed).await?;
        } else if is_own {
            self.record.set_outcome(Outcome::Own);
        }
        self.set_trustor(&allowed).await;
        Ok(())
    }

    /// The item can change hands between its look-up and the write. The reply is the item as it is.
    async fn confirm_owner(&mut self, allowed: Allowed) -> Result<Allowed, Abort> {
        let authz = &allowed.authz;
        let kind = &authz.active_rule.rule.item;
        let Some(item) = self.lookup.item_in(&mut self.reply, kind).await? else {
            let is_exempt = matches!(allowed.verdict.result, Ok(AllowReason::Exempt(_)));
            if authz.active_rule.mode == Mode::Enforce && !is_exempt {
                return Err(UpstreamError::Unreadable.into());
            }
            return Ok(allowed);
        };
        let shown = ownership(Some(&authz.caller), Some(slice::from_ref(&item.owners)));
        if shown == Ownership::Own {
            if allowed.target_ownership == Ownership::Own {
                self.record.set_outcome(Outcome::Own);
            }
            self.set_shown(shown);
            return Ok(allowed);
        }
        let result = self.reevaluate(allowed, &item.owners);
        // The write is done, whether or not the client gets to see its reply.
        self.record.set_outcome(Outcome::Changed);
        let allowed = result?;
        self.set_shown(shown);
        Ok(allowed)
    }

    fn reevaluate(&mut self, allowed: Allowed, owners: &Owners) -> Result<Allowed, Abort> {
        if *owners == allowed.owners {
            return Ok(allowed);
        }
        let verdict = allowed
            .authz
            .evaluate_policy(owners, allowed.write.as_ref());
        let is_withheld = verdict.enforced_rejection().is_some();
        // If the lookup named another user, that one stays the `owner` and this one is in `shown`.
        if let Some(owner) = owners.first()
            && (is_withheld || !matches!(allowed.target_ownership, Ownership::Others(_)))
        {
            self.record.set_owner(owner);
        }
        allowed.enforce_again(verdict, self.record)
    }

    /// A stored EC2 key that names a trust is a way into the account of that trust's trustor.
    async fn set_trustor(&mut self, allowed: &Allowed) {
        let authz = &allowed.authz;
        let Some(write) = &allowed.write else {
            return;
        };
        if !write.names_another_trust(&authz.caller) {
            return;
        }
        let has_owner = allowed.owner().is_some();
        if has_owner {
            self.record.set_trustor(None);
        }
        let BlobTrust::Id(trust_id) = &write.trust else {
            return;
        };
        let target = Target::under(
            authz.resource.prefix(),
            ["v3", "OS-TRUST", "trusts", trust_id],
        );
        let Ok(trust) = self.lookup.fetch(authz, target, &TRUST).await else {
            return;
        };
        match trust.owners.first() {
            Some(trustor) if has_owner => self.record.set_trustor(Some(trustor)),
            Some(trustor) if *trustor != authz.caller.user_id => self.record.set_owner(trustor),
            _ => {}
        }
    }
}
