//! The writes that are recorded although no rule guards them: deletions, and all that `changes`
//! matches. Nothing here can deny a request or make it fail.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::facts::Facts;
use super::write_target::WriteKind;
use crate::exchange::{Exchange, LookupError, Subject};
use crate::policy::{DOMAIN, Policy, RULES, Resource, RuleName, USER};
use crate::request::Method;
use crate::request::path::Path;
use crate::request::target::Target;
use crate::request::token::Token;

/// The routes on which a POST only issues or checks a token.
const TOKEN_ROUTES: [&str; 11] = [
    "auth/tokens",
    "auth/OS-FEDERATION/saml2",
    "auth/OS-FEDERATION/saml2/ecp",
    "auth/OS-FEDERATION/websso/*",
    "auth/OS-FEDERATION/identity_providers/*/protocols/*/websso",
    "OS-FEDERATION/identity_providers/*/protocols/*/auth",
    "OS-OAUTH1/request_token",
    "OS-OAUTH1/access_token",
    "OS-OAUTH2/token",
    "ec2tokens",
    "s3tokens",
];
/// The longest that a write waits for a name, which its event can do without.
const NAME_TIMEOUT: Duration = Duration::from_secs(5);

/// A write that a rule only records.
pub struct ObservedWrite {
    pub rule: RuleName,
    /// The route, if any rule defines it. That rule may be off.
    pub resource: Option<Resource>,
}

impl ObservedWrite {
    /// Matches a request that no rule guards. `prefixes` are those of the backends' URLs.
    pub fn find(
        policy: &Policy,
        method: Method,
        target: &[u8],
        prefixes: &[String],
    ) -> Option<Self> {
        let path = Path::of(target);
        let rule = recording_rule(policy, method, &path, prefixes)?;
        let mut resource = None;
        if !path.is_ambiguous() {
            resource = RULES.iter().find_map(|rule| rule.resource(method, &path));
        }
        Some(Self { rule, resource })
    }
}

fn recording_rule(
    policy: &Policy,
    method: Method,
    path: &Path,
    prefixes: &[String],
) -> Option<RuleName> {
    if method == Method::Delete {
        for rule in RULES {
            if policy.is_on(rule.name) && rule.may_delete(method, path) {
                return Some(rule.name);
            }
        }
    }
    // `changes` matches by method, so that it cannot miss a route or a spelling.
    if !policy.is_on(RuleName::Changes) || !method.is_write() {
        return None;
    }
    let is_token_route = |prefix: &String| path.is_any_of(prefix, &TOKEN_ROUTES);
    if method == Method::Post && prefixes.iter().any(is_token_route) {
        return None;
    }
    Some(RuleName::Changes)
}

/// Looks up what the event of a write needs, and what may be gone after the write.
pub async fn look_up(exchange: &Exchange<'_>, body: &[u8], facts: &mut Facts) {
    let Some(token) = exchange.request.first_token() else {
        return;
    };
    let Some(caller) = facts.findings.caller.identity().cloned() else {
        return;
    };
    if let Some(resource) = facts.findings.resource.clone() {
        let findings = &mut facts.findings;
        let mut subject = match exchange.examine(&resource, &token, body).await {
            Ok(subject) => subject,
            Err(LookupError::Refused(_)) => Subject::default(),
            Err(LookupError::Failed(error)) => {
                findings.note_problem(error);
                Subject::default()
            }
        };
        let needs_user = false;
        exchange
            .look_up_user(
                &resource,
                &token,
                &caller,
                needs_user,
                &mut subject,
                findings,
            )
            .await;
        findings.subject = Some(Arc::new(subject));
    } else if facts.is_write_of(WriteKind::UserDeletion) {
        let name = timeout(NAME_TIMEOUT, name_of_user(exchange, &token)).await;
        facts.deleted_name = name.ok().flatten();
    }
}

/// Returns `name@Domain` for the user at the request's path. If the caller may not read the domain,
/// its id stands for its name.
async fn name_of_user(exchange: &Exchange<'_>, token: &Token) -> Option<String> {
    let target = Target::new(&Path::of(&exchange.request.target), &[]);
    let user = exchange.fetch(token, target.parent(0), &USER).await.ok()?;
    let (name, domain_id) = user.name.zip(user.domain_id)?;
    let target = Target::under(target.parent_path(2), ["domains", &domain_id]);
    let domain = exchange.fetch(token, target, &DOMAIN).await.ok();
    let domain_name = domain.and_then(|domain| domain.name);
    Some(format!("{name}@{}", domain_name.unwrap_or(domain_id)))
}

#[cfg(test)]
mod tests;
