//! Prints the temporary exemptions, and warns about those that have no effect.

use jiff::{SignedDuration, Timestamp};

use super::Checklist;
use crate::policy::{ANY_OWNER, Policy, ServiceUser, looks_like_id};
use crate::util::enumeration;

/// An exemption that opens every user for longer than this is hardly temporary.
const MAX_DAYS_FOR_ANYONE: i64 = 7;

/// Prints one finding for each entry, and a warning for each way in which it falls short.
pub fn check(policy: &Policy, checklist: &mut Checklist) {
    let now = Timestamp::now();
    for (position, entry) in policy.temporary_exemptions().entries().iter().enumerate() {
        let key = format!("policy.temporary_exemptions[{position}]");
        let expires = entry.expires;
        if !entry.is_current(now) {
            checklist.note(format!(
                "{key}: it expired at {expires}, and can be removed."
            ));
            continue;
        }
        let is_for_anyone = entry.owner_id == ANY_OWNER;
        let owner = if is_for_anyone {
            "every user"
        } else {
            &entry.owner_id
        };
        checklist.ok(format!(
            "{key}: {} may act as {owner} under {} until {expires}",
            entry.user_id,
            enumeration(&entry.rules, "and")
        ));
        for rule in entry.rules.iter().filter(|&&rule| !policy.is_on(rule)) {
            checklist.warning(format!("{key}: {rule} is off, so it needs no exemption."));
        }
        let is_long =
            expires.duration_since(now) > SignedDuration::from_hours(24 * MAX_DAYS_FOR_ANYONE);
        if is_for_anyone && is_long {
            checklist.warning(format!(
                "{key}: it opens every user for more than {MAX_DAYS_FOR_ANYONE} days. Name one \
                 owner_id, or let it expire sooner."
            ));
        }
        if !is_for_anyone && policy.protects(owner, &ServiceUser::None, now) {
            checklist.warning(format!(
                "{key}: it has no effect, because its owner is exempt too. Remove the owner's \
                 exemption for that time."
            ));
        }
    }
}

/// Returns each id in the entries that have not expired, with its key in the config file.
pub fn user_ids(policy: &Policy) -> Vec<(String, &str)> {
    let mut all = Vec::new();
    for (position, entry) in policy.temporary_exemptions().entries().iter().enumerate() {
        for (key, id) in [("user_id", &entry.user_id), ("owner_id", &entry.owner_id)] {
            if id != ANY_OWNER && entry.is_current(Timestamp::now()) {
                let key = format!("policy.temporary_exemptions[{position}].{key}");
                all.push((key, id.as_str()));
            }
        }
    }
    all
}

/// Warns about each of those ids that looks like a name, if Keystone has not said what it is.
pub fn warn_of_names(
    policy: &Policy,
    is_unverified: impl Fn(&str) -> bool,
    checklist: &mut Checklist,
) {
    for (key, id) in user_ids(policy) {
        if is_unverified(id) && !looks_like_id(id) {
            checklist.warning(format!(
                "{key}: {id:?} looks like a name, and only an id works. Unless the user is from \
                 LDAP, find the id with: openstack user show -f value -c id NAME"
            ));
        }
    }
}
