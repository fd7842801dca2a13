//! Checks that the exempt users and roles exist. Where Keystone cannot be asked, a user id is judged
//! by its form.

use serde_json::Value;

use super::Findings;
use crate::keystone::fetch;
use crate::policy::{Policy, Role, looks_like_id};
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::Upstream;

/// `token` is the service account's, if it has logged in.
pub async fn check(
    policy: &Policy,
    upstream: &Upstream,
    token: Option<&Token>,
    findings: &mut Findings,
) {
    let directory = Directory { upstream, token };
    for (rule, settings) in policy.in_force() {
        let section = rule.section();
        for (key, ids) in [
            ("exempt_user_ids", settings.exempt_user_ids),
            (
                "ec2_key_readers",
                settings.ec2_key_readers.unwrap_or_default(),
            ),
        ] {
            for id in ids {
                if let Some(problem) = directory.problem_with_user(id).await {
                    let remedy = directory.how_to_find_id(id).await;
                    findings.warning(format!("{section}.{key}: {id:?} {problem}. {remedy}"));
                }
            }
        }
        for (key, roles) in [
            ("exempt_roles", settings.exempt_roles),
            ("exempt_system_roles", settings.exempt_system_roles),
        ] {
            for role in roles {
                if let Some(problem) = directory.problem_with_role(role).await {
                    findings.warning(format!(
                        "{section}.{key}: {:?} {problem}. Compare it with: openstack role list",
                        role.name()
                    ));
                }
            }
        }
    }
}

/// Keystone's users and roles, as far as the service account may read them.
struct Directory<'a> {
    upstream: &'a Upstream,
    token: Option<&'a Token>,
}

impl Directory<'_> {
    async fn get(&self, target: Target) -> Option<Value> {
        fetch(self.upstream, self.token?, &target).await.ok()
    }

    async fn problem_with_user(&self, id: &str) -> Option<&'static str> {
        match self.get(Target::under("/v3", ["users", id])).await {
            Some(found) if found["user"]["id"] == id => None,
            Some(_) => Some("is no user's id"),
            None if looks_like_id(id) => None,
            None => Some("does not have the form of a user id"),
        }
    }

    /// The usual mistake is a name in place of an id.
    async fn how_to_find_id(&self, name: &str) -> String {
        let by_name = Target::under("/v3", ["users"]).filtered_by("name", name);
        let found = self.get(by_name).await.unwrap_or_default();
        let mut ids = Vec::new();
        for user in found["users"].as_array().into_iter().flatten() {
            ids.push(format!("{} in domain {}", user["id"], user["domain_id"]));
        }
        if ids.is_empty() {
            "Find the id with: openstack user show -f value -c id NAME".into()
        } else {
            format!("The user of that name has the id {}.", ids.join(" or "))
        }
    }

    async fn problem_with_role(&self, role: &Role) -> Option<&'static str> {
        let found = self.get(Target::under("/v3", ["roles"])).await;
        let Some(all) = found.as_ref().and_then(|found| found["roles"].as_array()) else {
            return Some("could not be looked up");
        };
        let mut names = all.iter().filter_map(|known| known["name"].as_str());
        if names.any(|name| Role::from(name.to_owned()) == *role) {
            None
        } else {
            Some("is no role's name")
        }
    }
}
