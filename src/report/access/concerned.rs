//! Whom one line concerns, and with which outcome for each.

use std::collections::BTreeMap;

use crate::policy::Outcome;
use crate::report::request::Request;
use crate::report::users::{User, Users, may_be_anybody};

#[derive(Default)]
pub struct Concerned {
    /// The gravest outcome for each. `None` is a user whom the line does not name.
    pub owners: BTreeMap<Option<User>, Outcome>,
    /// It may have shown or changed the items of any other user too.
    pub is_open: bool,
}

impl Concerned {
    pub fn by(request: &Request, users: &mut Users) -> Self {
        let mut concerned = Self::default();
        // The reply to a write is the item that it has changed.
        let for_shown = match request.outcome {
            Outcome::Changed => Outcome::Changed,
            _ => Outcome::Shown,
        };
        for id in request.shown() {
            concerned.add(id, for_shown, users);
        }

        let lists_all_shown = !request.shown().is_empty() && !request.shows_more;
        let for_the_rest = match request.outcome {
            Outcome::Shown if lists_all_shown => Outcome::Nothing,
            Outcome::Shown => Outcome::Unknown,
            outcome => outcome,
        };
        let named = request.named();
        let asker = request.actor.or(request.caller);
        for id in &named {
            let may_be_changed = !request.is_read() && for_the_rest.took_effect();
            if Some(&**id) != asker || may_be_changed {
                concerned.add(id, for_the_rest, users);
            }
        }

        let has_unnamed_owner = match for_the_rest {
            Outcome::Nothing | Outcome::Own => false,
            Outcome::Refused => named.is_empty(),
            _ => named.is_empty() || concerned.owners.is_empty() || request.shows_more,
        };
        if has_unnamed_owner {
            concerned.owners.insert(None, for_the_rest);
        }
        // A list may hold more than its filters name, and a trust has a second party.
        let may_show_more =
            request.is_read() && (request.owner.is_none() || request.is_about_trusts());
        if for_the_rest.took_effect() && (has_unnamed_owner || may_show_more) {
            concerned.is_open = true;
        }
        concerned
    }

    fn add(&mut self, id: &str, outcome: Outcome, users: &mut Users) {
        let user = users.with_id(id);
        if outcome.took_effect() && may_be_anybody(id) {
            self.is_open = true;
        } else if matches!(outcome, Outcome::Changed | Outcome::Shown) {
            users.confirm(user);
        }
        let gravest = self.owners.entry(Some(user)).or_insert(outcome);
        *gravest = outcome.min(*gravest);
    }
}
