//! Says which rules are in force, and where they do not do what they seem to.

use serde_json::Value;

use super::Report;
use crate::keystone::fetch;
use crate::policy::{Mode, Policy, RuleSettings, Unfiltered, looks_like_id};
use crate::request::token::Token;
use crate::upstream::Client;

pub fn check(policy: &Policy, report: &mut Report) {
    let rules = policy.in_force();
    for (name, rule) in rules.iter().rev() {
        let settings = serde_json::to_value(rule).unwrap_or_default();
        let is_set = |(key, value): &(&String, &Value)| {
            *key != "mode" && value.as_array().is_none_or(|list| !list.is_empty())
        };
        let settings = settings.as_object().into_iter().flatten().filter(is_set);
        let settings: String = settings
            .map(|(key, value)| format!(", {key} = {value}"))
            .collect();
        report.ok(format!("rule {name}: {}{settings}", rule.mode.name()));
        if rule.mode == Mode::Off && !settings.is_empty() {
            report.warning(format!("{}: it has exemptions, but the rule is off. Set its mode to \"audit\" or \"enforce\".", section(name)));
        }
    }
    let (list, single) = (&rules["trust_list"], &rules["single_trust"]);
    if let Some(cause) = way_round(list, single).filter(|_| single.mode == Mode::Enforce) {
        report.warning(format!(
            "policy.single_trust: the list {cause}, so `openstack trust show` falls back on it and \
             prints another's trust. Make [policy] as strict."
        ));
    }
    if rules["takeover"].mode > rules["credentials"].mode {
        report.warning(
            "policy.takeover: credentials is less strict, so an admin can still read or rewrite a \
             user's seed or key, and log in with it. Give [policy.credentials] the same mode.",
        );
    }
}

fn way_round(list: &RuleSettings, single: &RuleSettings) -> Option<&'static str> {
    let has_role = |role| single.exempt_roles.contains(role);
    let exempts_no_more = (list.exempt_user_ids.iter())
        .all(|id| single.exempt_user_ids.contains(id))
        && list.exempt_roles.iter().all(has_role)
        && (list.exempt_system_roles.iter())
            .all(|role| has_role(role) || single.exempt_system_roles.contains(role));
    if list.mode != Mode::Enforce {
        Some("is only in audit mode")
    } else if list.unfiltered == Some(Unfiltered::Forward) {
        Some("has unfiltered = \"forward\"")
    } else {
        (!exempts_no_more).then_some("exempts more")
    }
}

fn section(rule: &str) -> String {
    if rule == "trust_list" {
        "policy".into()
    } else {
        format!("policy.{rule}")
    }
}

/// Looks the exempt users and roles up, with the service account's token if there is one.
pub async fn check_exemptions(
    policy: &Policy,
    account: Option<(&Client, &Token)>,
    report: &mut Report,
) {
    let get = async |path: &[&str], name: Option<&str>| {
        let (client, token) = account?;
        fetch(client, token, path, name).await.ok()
    };
    for (name, rule) in policy.in_force() {
        let readers = rule.ec2_key_readers.unwrap_or_default();
        for (key, ids) in [
            ("exempt_user_ids", rule.exempt_user_ids),
            ("ec2_key_readers", readers),
        ] {
            for id in ids {
                let problem = match get(&["users", id], None).await {
                    Some(found) if found["user"]["id"] == *id => continue,
                    None if looks_like_id(id) => continue,
                    Some(_) => "is no user's id",
                    None => "does not have the form of a user id",
                };
                let namesakes = get(&["users"], Some(id)).await.unwrap_or_default();
                let namesakes = namesakes["users"].as_array().into_iter().flatten();
                let ids =
                    namesakes.map(|user| format!("{} in domain {}", user["id"], user["domain_id"]));
                let remedy = match ids.collect::<Vec<_>>().join(" or ") {
                    ids if ids.is_empty() => {
                        "Find the id with: openstack user show -f value -c id NAME".into()
                    }
                    ids => format!("The user of that name has the id {ids}."),
                };
                report.warning(format!(
                    "{}.{key}: {id:?} {problem}. {remedy}",
                    section(name)
                ));
            }
        }
        for (key, roles) in [
            ("exempt_roles", rule.exempt_roles),
            ("exempt_system_roles", rule.exempt_system_roles),
        ] {
            for role in roles {
                let is_it = |found: &Value| {
                    found["name"]
                        .as_str()
                        .is_some_and(|name| name.to_lowercase() == *role.0)
                };
                let problem = match get(&["roles"], None)
                    .await
                    .as_ref()
                    .and_then(|all| all["roles"].as_array())
                {
                    Some(all) if all.iter().any(is_it) => continue,
                    Some(_) => "is no role's name",
                    None => "could not be looked up",
                };
                report.warning(format!(
                    "{}.{key}: {:?} {problem}. Compare it with: openstack role list",
                    section(name),
                    role.0
                ));
            }
        }
    }
}
