//! Checks that the exempt users, domains and roles exist in Keystone.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Checklist, temporary};
use crate::keystone::fetch;
use crate::policy::{Policy, Role, looks_like_id};
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::Upstream;

/// Looks up each exemption with the service account's `token`, if it has one.
pub async fn check(
    policy: &Policy,
    upstream: &Upstream,
    token: Option<&Token>,
    checklist: &mut Checklist,
) {
    let directory = Directory { upstream, token };
    let mut unverified = BTreeSet::new();
    for (key, kind, id) in exempt_ids(policy) {
        match directory.has_id(kind, id).await {
            Some(true) => {}
            Some(false) => {
                let remedy = directory.how_to_find_id(kind, id).await;
                checklist.warning(format!("{key}: {id:?} is not the id of a {kind}. {remedy}"));
            }
            None => {
                unverified.insert(id);
            }
        }
    }
    for (rule, settings) in policy.in_force() {
        let section = rule.section();
        for (key, roles) in settings.role_lists() {
            for role in roles {
                let problem = match directory.has_role(role).await {
                    Some(true) => continue,
                    Some(false) => "is not the name of a role",
                    None => "could not be looked up",
                };
                checklist.warning(format!(
                    "{section}.{key}: {:?} {problem}. Compare it with: openstack role list",
                    role.name()
                ));
            }
        }
    }
    temporary::warn_of_names(policy, |id| unverified.contains(id), checklist);
    if !unverified.is_empty() {
        checklist.note(describe_unverified(&unverified));
    }
}

/// Returns each id that an exemption names, with its key in the config file and its kind.
fn exempt_ids(policy: &Policy) -> Vec<(String, &'static str, &str)> {
    let mut all = Vec::new();
    for (rule, settings) in policy.in_force() {
        for (key, kind, ids) in [
            ("exempt_user_ids", "user", settings.exempt_user_ids),
            ("ec2_key_readers", "user", settings.ec2_key_readers),
            ("exempt_domain_ids", "domain", settings.exempt_domain_ids),
        ] {
            for id in ids.unwrap_or_default() {
                all.push((format!("{}.{key}", rule.section()), kind, id.as_str()));
            }
        }
    }
    for (key, id) in temporary::user_ids(policy) {
        all.push((key, "user", id));
    }
    all
}

fn describe_unverified(ids: &BTreeSet<&str>) -> String {
    let mut text = format!(
        "cannot verify {} exempt id(s) without an account that may read users and domains. A \
         mistyped id exempts nobody, so try each with: openstack user show ID (or domain show).",
        ids.len()
    );
    let unusual = ids.iter().filter(|id| !looks_like_id(id));
    let unusual = Vec::from_iter(unusual.map(|id| format!("{id:?}")));
    if !unusual.is_empty() {
        let list = unusual.join(", ");
        text += &format!(" These look like names, unless they are from LDAP: {list}.");
    }
    text
}

/// Keystone's users, domains and roles, as far as the service account may read them.
struct Directory<'a> {
    upstream: &'a Upstream,
    token: Option<&'a Token>,
}

impl Directory<'_> {
    async fn get(&self, target: Target) -> Option<Value> {
        fetch(self.upstream, self.token?, &target).await.ok()
    }

    /// Returns whether a user or a domain has exactly this id, or `None` if Keystone will not say.
    async fn has_id(&self, kind: &str, id: &str) -> Option<bool> {
        let found = self
            .get(Target::under("/v3", [&*format!("{kind}s"), id]))
            .await?;
        Some(found[kind]["id"] == id)
    }

    /// Returns advice for the usual mistake, which is a name in place of an id.
    async fn how_to_find_id(&self, kind: &str, name: &str) -> String {
        let collection = format!("{kind}s");
        let by_name = Target::under("/v3", [&*collection]).filtered_by("name", name);
        let found = self.get(by_name).await.unwrap_or_default();
        let mut ids = Vec::new();
        for entry in found[&collection].as_array().into_iter().flatten() {
            match entry.get("domain_id") {
                Some(domain_id) => ids.push(format!("{} in domain {domain_id}", entry["id"])),
                None => ids.push(entry["id"].to_string()),
            }
        }
        if ids.is_empty() {
            format!("Find the id with: openstack {kind} show -f value -c id NAME")
        } else {
            format!("The {kind} of that name has the id {}.", ids.join(" or "))
        }
    }

    /// Returns whether a role has this name, or `None` if Keystone will not say.
    ///
    /// The role is requested by name, because `list_limit` can truncate the list of all roles. The
    /// second filter is for databases that compare names case-sensitively.
    async fn has_role(&self, role: &Role) -> Option<bool> {
        let mut is_truncated = false;
        for filter in ["name", "name__icontains"] {
            let target = Target::under("/v3", ["roles"]).filtered_by(filter, role.name());
            let found = self.get(target).await?;
            let roles = found["roles"].as_array()?;
            let mut names = roles.iter().filter_map(|known| known["name"].as_str());
            if names.any(|name| Role::from(name.to_owned()) == *role) {
                return Some(true);
            }
            is_truncated = found["truncated"] == true;
        }
        (!is_truncated).then_some(false)
    }
}
