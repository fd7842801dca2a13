//! Ownership of items relative to the caller. It determines whether a reply is inspected, and the
//! log's `shown` and `outcome`.

use std::collections::BTreeSet;

use crate::policy::Identity;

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

/// Classifies `items`, each of which is the list of one item's owners. Without a `caller`, every
/// owner counts as another user.
pub fn ownership<'a>(
    caller: Option<&Identity>,
    items: impl IntoIterator<Item = &'a [String]>,
) -> Ownership {
    let token_user = caller.map(|caller| caller.user_id.as_str());
    // With impersonation the principal is the trustee, and the trustor's items are another user's.
    let principal = caller.and_then(Identity::actor).or(token_user);

    let mut others = BTreeSet::new();
    for owners in items {
        let belongs_to_token_user = owners
            .iter()
            .any(|owner| Some(owner.as_str()) == token_user);
        if !belongs_to_token_user {
            others.extend(owners.iter().cloned());
        } else if principal != token_user {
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
