//! What a read has shown.

use super::ResponseInspector;
use crate::authz::Abort;
use crate::authz::authz_request::{ActiveRule, NO_USERS};
use crate::authz::enforcement::Allowed;
use crate::authz::ownership::{Ownership, ownership};
use crate::policy::{Outcome, OwnerSource};

impl ResponseInspector<'_> {
    pub(super) async fn read(&mut self, allowed: &Allowed) -> Result<(), Abort> {
        let target_ownership = &allowed.target_ownership;
        if allowed.is_scoped_to_caller(&self.lookup.request.target) {
            return Ok(());
        }
        if !self.is_success() {
            if *target_ownership != Ownership::Own {
                self.record.set_outcome(self.outcome_of_failure());
            }
            return Ok(());
        }

        let authz = &allowed.authz;
        let is_head = self.lookup.request.is_head();
        let if_none_is_shown = match target_ownership {
            Ownership::Own => Outcome::Own,
            Ownership::Unknown if !is_head => Outcome::Own,
            _ => Outcome::Nothing,
        };
        let shown = match authz.resource.route.owners {
            // A trust's roles do not name its parties, but the look-up has.
            OwnerSource::InLookup(_) if !is_head => target_ownership.clone(),
            _ => ownership(Some(&authz.caller), self.items().await?.as_deref()),
        };
        self.show(authz.active_rule, shown, if_none_is_shown)
    }

    /// Notes what a successful read is about to show, once the log has room for that.
    pub(super) fn show(
        &mut self,
        active_rule: ActiveRule,
        shown: Ownership,
        if_none: Outcome,
    ) -> Result<(), Abort> {
        let outcome = match &shown {
            Ownership::Own => if_none,
            Ownership::Others(users) => {
                active_rule.reserve_room(users.len(), self.record)?;
                Outcome::Shown
            }
            Ownership::Unknown => {
                active_rule.reserve_room(NO_USERS, self.record)?;
                Outcome::Unknown
            }
        };
        self.record.set_outcome(outcome);
        self.set_shown(shown);
        Ok(())
    }
}
