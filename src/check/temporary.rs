//! Prints the temporary exemptions, and warns about those that have no effect.

use jiff::Timestamp;

use super::Findings;
use crate::policy::{ANY_OWNER, Policy, ServiceUser};
use crate::util::enumeration;

/// Prints one finding for each entry, and a warning for each way in which it falls short.
pub fn check(policy: &Policy, findings: &mut Findings) {
    let now = Timestamp::now();
    for (position, entry) in policy.temporary_exemptions().entries().iter().enumerate() {
        let key = format!("policy.temporary_exemptions[{position}]");
        let expires = entry.expires;
        if !entry.is_current(now) {
            findings.note(format!(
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
        findings.ok(format!(
            "{key}: {} may act as {owner} under {} until {expires}",
            entry.user_id,
            enumeration(&entry.rules, "and")
        ));
        for rule in entry.rules.iter().filter(|&&rule| !policy.is_on(rule)) {
            findings.warning(format!("{key}: {rule} is off, so it needs no exemption."));
        }
        if !is_for_anyone && policy.protects(owner, &ServiceUser::None, now) {
            findings.warning(format!(
                "{key}: it has no effect, because its owner is exempt too. Remove the owner's \
                 exemption for that time."
            ));
        }
    }
}
