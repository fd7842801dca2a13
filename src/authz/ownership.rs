//! Ownership of items relative to the caller. It determines whether a reply is inspected, and the
//! log's `shown` and `outcome`.

use std::collections::BTreeSet;

use crate::policy::{Identity, Owners};

/// Whose items a request touches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ownership {
    /// There are no items, or all of them belong to the user who makes the request.
    Own,
    /// Some belong to these other users.
    Others(BTreeSet<String>),
    /// The items could belong to anyone.
    Unknown,
}

/// Classifies `items`, which lists the owners of each item, or is `None` if they are not known.
/// Without a `caller`, every owner counts as another user.
pub fn ownership(caller: Option<&Identity>, items: Option<&[Owners]>) -> Ownership {
    let Some(items) = items else {
        return Ownership::Unknown;
    };
    let user = caller.map(|caller| caller.user_id.as_str());
    // With impersonation the principal is the trustee, and the trustor's items are another user's.
    let principal = caller.and_then(Identity::actor).or(user);

    let mut others = BTreeSet::new();
    for owners in items {
        let is_the_users = owners.iter().any(|owner| Some(owner.as_str()) == user);
        if !is_the_users {
            others.extend(owners.iter().cloned());
        } else if principal != user {
            let is_another = |owner: &&String| Some(owner.as_str()) != principal;
            others.extend(owners.iter().filter(is_another).cloned());
        }
    }
    if others.is_empty() {
        Ownership::Own
    } else {
        Ownership::Others(others)
    }
}
