//! Prints the rules in force, and warns about combinations that protect less than they seem to.

use serde_json::Value;

use super::Checklist;
use crate::policy::{DEFAULT_DOMAIN_ID, Mode, Policy, RuleName, RuleSettings, Unfiltered};
use crate::util::enumeration;

/// The roles that `admin` implies on a Keystone that `keystone-manage bootstrap` has set up.
const IMPLIED_BY_ADMIN: [&str; 3] = ["manager", "member", "reader"];

/// Prints the settings of each rule that is on, and the warnings about them.
pub fn check(policy: &Policy, checklist: &mut Checklist) {
    for (rule, settings) in policy.in_force().iter().rev() {
        let details = describe(settings);
        if settings.mode != Mode::Off {
            checklist.ok(format!("rule {rule}: {}{details}", settings.mode));
        } else if !details.is_empty() {
            checklist.warning(format!(
                "{}: it has exemptions, but the rule is off. Set its mode to \"audit\" or \
                 \"enforce\".",
                rule.section()
            ));
        }
        warn_of_implied_roles(*rule, settings, checklist);
        let domains = settings.exempt_domain_ids.unwrap_or_default();
        if domains.iter().any(|id| id == DEFAULT_DOMAIN_ID) {
            checklist.warning(format!(
                "{}.exempt_domain_ids: the Default domain holds the cloud's admins and service \
                 users, and any admin can get a token for it. Use a temporary exemption or \
                 exempt_user_ids instead.",
                rule.section()
            ));
        }
    }

    let single_trust = policy.settings(RuleName::SingleTrust);
    if single_trust.mode == Mode::Enforce
        && let Some(cause) = why_laxer(&policy.settings(RuleName::TrustList), &single_trust)
    {
        checklist.warning(format!(
            "policy.single_trust: the trust_list rule {cause}, so `openstack trust show` falls back to the list and prints another user's trust. Make [policy] equally strict."
        ));
    }
    note_missing_records(policy, checklist);
    if policy.mode(RuleName::Takeover) > policy.mode(RuleName::Credentials) {
        checklist.warning(
            "policy.takeover: credentials is less strict, so an admin can still read or rewrite a user's TOTP seed or EC2 key, and log in with it. Give [policy.credentials] the same mode.",
        );
    }
}

/// Notes the rules that an investigation needs, if only some of the optional rules are on.
fn note_missing_records(policy: &Policy, checklist: &mut Checklist) {
    let is_any_on = RuleName::all().any(|rule| rule != RuleName::TrustList && policy.is_on(rule));
    let needed = RuleName::FOR_INVESTIGATION.into_iter();
    let missing = Vec::from_iter(needed.filter(|&rule| !policy.is_on(rule)));
    if is_any_on && !missing.is_empty() {
        checklist.note(format!(
            "the investigation of a breach also needs the events of {}. Their mode \"audit\" denies nothing.",
            enumeration(missing.iter().map(|rule| rule.section()), "and")
        ));
    }
}

fn warn_of_implied_roles(rule: RuleName, settings: &RuleSettings, checklist: &mut Checklist) {
    for (key, roles) in settings.role_lists() {
        for role in roles
            .iter()
            .filter(|role| IMPLIED_BY_ADMIN.contains(&role.name()))
        {
            let alternative = match settings.exempt_domain_ids {
                Some(_) => "exempt_user_ids, or exempt_domain_ids for domain managers",
                None => "exempt_user_ids",
            };
            checklist.warning(format!(
                "{}.{key}: the admin role implies {:?}, so this exempts every admin too. Use \
                 {alternative}.",
                rule.section(),
                role.name()
            ));
        }
    }
}

/// Formats each setting as `, key = value`, except for the mode and empty lists.
fn describe(settings: &RuleSettings) -> String {
    let Ok(Value::Object(fields)) = serde_json::to_value(settings) else {
        return String::new();
    };
    let mut text = String::new();
    for (key, value) in fields {
        let is_empty = value.as_array().is_some_and(Vec::is_empty);
        if key != "mode" && !is_empty {
            text += &format!(", {key} = {value}");
        }
    }
    text
}

/// Returns how `trust_list` allows a caller whom `single_trust` denies, if it does.
fn why_laxer(list: &RuleSettings, single: &RuleSettings) -> Option<&'static str> {
    if list.mode != Mode::Enforce {
        Some("is only in audit mode")
    } else if list.unfiltered == Some(Unfiltered::Forward) {
        Some("has unfiltered = \"forward\"")
    } else if exempts_more(list, single) {
        Some("exempts more")
    } else {
        None
    }
}

fn exempts_more(list: &RuleSettings, single: &RuleSettings) -> bool {
    let lacks_user = |id| !single.user_ids().contains(id);
    let lacks_role = |role| !single.roles().contains(role);
    let lacks_system_role = |role| lacks_role(role) && !single.system_roles().contains(role);
    list.user_ids().iter().any(lacks_user)
        || list.roles().iter().any(lacks_role)
        || list.system_roles().iter().any(lacks_system_role)
}
