//! Inspection of the reply to a successful write.

use std::slice;

use super::ResponseInspector;
use crate::authz::Abort;
use crate::authz::enforcement::Allowed;
use crate::authz::lookup::MAX_ITEM_BYTES;
use crate::authz::ownership::{Ownership, ownership};
use crate::policy::body::BlobTrust;
use crate::policy::{
    AllowReason, Exemption, Handling, Identity, Item, Owners, TRUST, WriteKind, created_in,
};
use crate::request::target::Target;
use crate::upstream::UpstreamError;

impl ResponseInspector<'_> {
    pub(super) async fn inspect_write(&mut self, mut allowed: Allowed) -> Result<(), Abort> {
        if allowed.authz.active_rule.shows_items() {
            allowed = self.confirm_owner(allowed).await?;
        }
        if allowed.needs_new_id()
            && let Some(item) = self.created_item().await?
        {
            self.record.set_item(&item);
        }
        self.look_up_trustor(&allowed).await;
        Ok(())
    }

    /// Records what only the reply says about a write whose route or caller is not known.
    pub(super) async fn inspect_other_write(
        &mut self,
        caller: Option<&Identity>,
    ) -> Result<(), Abort> {
        let Some(write) = self.lookup.request.write_target() else {
            return Ok(());
        };
        match (write.kind, write.user_id) {
            (WriteKind::Creation, _) => {
                if let Some(item) = self.created_item().await? {
                    self.record_creation(item, caller);
                }
            }
            // Keystone has acted as the user whose old password was sent, whatever the token.
            (WriteKind::PasswordChange, Some(user_id))
                if self.status() == 204 && caller.is_none_or(|it| it.user_id != user_id) =>
            {
                self.record.set_caller(&Identity {
                    user_id,
                    ..Identity::default()
                });
                self.record.effect.target = Ownership::Own;
            }
            _ => {}
        }
        Ok(())
    }

    fn record_creation(&mut self, item: Item, caller: Option<&Identity>) {
        self.record.set_item(&item);
        // A new credential can also name a trust, so its user is not all whom it may concern.
        if item.is_credential() {
            return;
        }
        let mut owners = item.owners.into_iter();
        if let Some(owner) = owners.next() {
            self.record.effect.target = ownership(caller, Some(&[vec![owner.clone()]]));
            self.record.owner = Some(owner);
            self.record.trustee = owners.next();
        }
    }

    async fn created_item(&mut self) -> Result<Option<Item>, Abort> {
        if self.status() != 201 {
            return Ok(None);
        }
        let memory = self.lookup.memory;
        let body = self.reply.buffer_body(MAX_ITEM_BYTES, memory).await?;
        Ok(body.and_then(created_in))
    }

    /// Checks the owner in the reply, because an item can change owners after its lookup.
    async fn confirm_owner(&mut self, allowed: Allowed) -> Result<Allowed, Abort> {
        self.record.effect.reply_items = Some(Ownership::Unknown);
        let authz = &allowed.authz;
        let kind = &authz.resource.rule.item;
        let Some(item) = self.lookup.item_in(&mut self.reply, kind).await? else {
            // A temporary exemption may cover only one owner, who cannot be confirmed now.
            let is_exempt = matches!(
                allowed.evaluation.result,
                Ok(AllowReason::Exempt(exemption)) if exemption != Exemption::Temporary
            );
            if authz.active_rule.handling == Handling::Enforce && !is_exempt {
                return Err(UpstreamError::Unreadable.into());
            }
            return Ok(allowed);
        };
        let shown = ownership(Some(&authz.caller), Some(slice::from_ref(&item.owners)));
        let has_new_owner = shown != Ownership::Own && item.owners != allowed.owners;
        self.record.effect.reply_items = Some(shown);
        if has_new_owner {
            return self.reevaluate(allowed, &item.owners);
        }
        Ok(allowed)
    }

    fn reevaluate(&mut self, allowed: Allowed, owners: &Owners) -> Result<Allowed, Abort> {
        let evaluation = allowed
            .authz
            .evaluate_policy(owners, allowed.write.as_ref())
            .of_route;
        let is_withheld = evaluation.enforced_rejection().is_some();
        // If the lookup named another user, that one stays the `owner` and this one is in `shown`.
        if let Some(owner) = owners.first()
            && (is_withheld || !matches!(allowed.target_ownership, Ownership::Others(_)))
        {
            self.record.owner = Some(owner.clone());
        }
        allowed.enforce_again(evaluation, self.record)
    }

    /// Records the trustor of a trust that a stored EC2 key names, because the key gives access to
    /// that user's account.
    async fn look_up_trustor(&mut self, allowed: &Allowed) {
        let authz = &allowed.authz;
        let Some(write) = &allowed.write else {
            return;
        };
        if !write.names_another_trust(&authz.caller) {
            return;
        }
        let BlobTrust::Id(trust_id) = &write.trust else {
            return;
        };
        let target = Target::under(
            authz.resource.prefix(),
            ["v3", "OS-TRUST", "trusts", trust_id],
        );
        let Ok(trust) = self.lookup.fetch(&authz.token, target, &TRUST).await else {
            return;
        };
        let Some(trustor) = trust.owners.into_iter().next() else {
            return;
        };
        if allowed.owner().is_some() {
            self.record.trustor = Some(trustor);
        } else if trustor != authz.caller.user_id {
            self.record.owner = Some(trustor);
        }
    }
}
