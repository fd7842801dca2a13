//! The one answer to: whose items does this touch, and who really asked? Room in the log, reading the
//! reply, `shown` and `outcome` all follow from it.

use std::collections::BTreeSet;

use crate::policy::{Identity, Owners};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Whose {
    /// There is no item, or each belongs to the person who asked.
    Own,
    /// Some belong to these other users.
    Others(BTreeSet<String>),
    /// They may be anybody's.
    Unknown,
}

/// `items` has the owners of each item, or is `None` if they cannot be told. Without a `caller`,
/// every owner is another.
pub fn whose(caller: Option<&Identity>, items: Option<&[Owners]>) -> Whose {
    let Some(items) = items else {
        return Whose::Unknown;
    };
    let user = caller.map(|caller| caller.user_id.as_str());
    // The trustee behind an impersonating token is another person than the token's user.
    let asker = caller.and_then(Identity::actor).or(user);

    let mut others = BTreeSet::new();
    for owners in items {
        let is_the_users = owners.iter().any(|owner| Some(owner.as_str()) == user);
        if !is_the_users {
            others.extend(owners.iter().cloned());
        } else if asker != user {
            let is_another = |owner: &&String| Some(owner.as_str()) != asker;
            others.extend(owners.iter().filter(is_another).cloned());
        }
    }
    if others.is_empty() {
        Whose::Own
    } else {
        Whose::Others(others)
    }
}
