//! What a read has shown.

use super::Review;
use crate::gate::Stop;
use crate::gate::case::{Guard, NO_USERS};
use crate::gate::decided::Decided;
use crate::gate::whose::{Whose, whose};
use crate::policy::{Outcome, OwnerSource};

impl Review<'_> {
    pub(super) async fn read(&mut self, decided: &Decided) -> Result<(), Stop> {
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
            OwnerSource::InLookup(_) if !is_head => aim.clone(),
            _ => whose(Some(&case.caller), self.items().await?.as_deref()),
        };
        self.show(case.guard, shown, if_none_is_shown)
    }

    /// Notes what a successful read is about to show, once the log has room for that.
    pub(super) fn show(
        &mut self,
        guard: Guard,
        shown: Whose,
        if_none: Outcome,
    ) -> Result<(), Stop> {
        let outcome = match &shown {
            Whose::Own => if_none,
            Whose::Others(users) => {
                guard.reserve_room(users.len(), self.record)?;
                Outcome::Shown
            }
            Whose::Unknown => {
                guard.reserve_room(NO_USERS, self.record)?;
                Outcome::Unknown
            }
        };
        self.record.note_outcome(outcome);
        self.note_shown(shown);
        Ok(())
    }
}
