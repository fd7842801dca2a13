//! The calls to Keystone that the event of a write needs. They come just before the write, which may
//! remove what they ask for. A lookup that fails only leaves a fact unknown.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::timeout;

use super::actions::ActionKind::{Create, Update};
use super::actions::Entity::{Domain, Endpoint, Project, User};
use super::facts::{Facts, WriteDetails};
use super::write_target::{WriteKind, WriteTarget};
use crate::exchange::{Caller, Exchange, Findings, LookupError, Subject};
use crate::policy::{APPLICATION_CREDENTIAL, DOMAIN, Identity, ROLE, USER, body};
use crate::request::path::Path;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::telemetry::redact;
use crate::util::python_json;

/// The longest that a write waits for a fact that its event can do without.
const OPTIONAL_LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

/// Finds out whatever `authz` has not found out about a write that is about to be sent.
pub async fn look_up(exchange: &Exchange<'_>, body: &[u8], facts: &mut Facts) {
    let Some(token) = exchange.request.first_token() else {
        return;
    };
    if let Some(write) = &facts.write_target {
        facts.write_details = Some(Box::new(details_in_body(write, body)));
    }
    let Some(caller) = caller_now(exchange, &token, &mut facts.findings).await else {
        return;
    };
    if facts.findings.subject.is_none() {
        examine(exchange, &token, &caller, body, &mut facts.findings).await;
    }
    let (Some(write), Some(details)) = (&facts.write_target, &mut facts.write_details) else {
        return;
    };
    let lookup = Lookup {
        exchange,
        token: &token,
        write,
    };
    match write.kind {
        WriteKind::UserDeletion => details.deleted_name = optional(lookup.name_of_user()).await,
        WriteKind::ApplicationCredentialDeletion => {
            details.owner = optional(lookup.owner_of_application_credential()).await
        }
        WriteKind::AccessRuleDeletion => {
            details.owner = optional(lookup.owner_of_access_rule()).await
        }
        WriteKind::Revocation => details.owner = optional(lookup.user_of_revoked_token()).await,
        WriteKind::OAuth1Grant => details.owner = Some(caller.user_id.clone()),
        WriteKind::Creation | WriteKind::PasswordChange | WriteKind::Other => {}
    }
    if let Some(id) = write.role_id() {
        details.role_name = optional(lookup.name_of_role(id)).await;
    }
    if let Some(name) = &details.role_name {
        details.is_role_exempt = exchange.policy.exempts_role(&name.clone().into());
    }
}

fn details_in_body(write: &WriteTarget, body: &[u8]) -> WriteDetails {
    let mut details = WriteDetails::default();
    match write.action_kind {
        Create(User) | Update(User) => details.enabled = body::enabled("user", body),
        Update(Domain) => details.enabled = body::enabled("domain", body),
        Update(Project) => details.enabled = body::enabled("project", body),
        Create(Endpoint) | Update(Endpoint) => {
            details.url = body::endpoint_url(body).as_deref().and_then(redact::url)
        }
        _ => {}
    }
    details
}

/// Returns the caller. A token that was invalid is introspected again, whatever the cache says,
/// because it becomes valid when its user or its project is enabled.
pub async fn caller_now(
    exchange: &Exchange<'_>,
    token: &Token,
    findings: &mut Findings,
) -> Option<Arc<Identity>> {
    match &findings.caller {
        Caller::Identified(caller) => return Some(caller.clone()),
        // If Keystone accepts the write, the token gets another introspection after it.
        Caller::Unchecked => return None,
        Caller::Anonymous => {}
    }
    exchange.services.identities.invalidate(token);
    findings.problem = None;
    exchange.identify(token, findings).await.ok()
}

/// Finds the subject of a write on one of the rules' routes, as the rule would.
async fn examine(
    exchange: &Exchange<'_>,
    token: &Token,
    caller: &Identity,
    body: &[u8],
    findings: &mut Findings,
) {
    let Some(resource) = findings.resource.clone() else {
        return;
    };
    let mut subject = match exchange.examine(&resource, token, body).await {
        Ok(subject) => subject,
        Err(LookupError::Refused(_)) => Subject::default(),
        Err(LookupError::Failed(error)) => {
            findings.note_problem(error);
            Subject::default()
        }
    };
    let needs_user = false;
    exchange
        .look_up_user(&resource, token, caller, needs_user, &mut subject, findings)
        .await;
    findings.subject = Some(Arc::new(subject));
}

async fn optional(lookup: impl Future<Output = Option<String>>) -> Option<String> {
    timeout(OPTIONAL_LOOKUP_TIMEOUT, lookup).await.ok()?
}

/// Looks up things that a write's path names.
struct Lookup<'a> {
    exchange: &'a Exchange<'a>,
    token: &'a Token,
    write: &'a WriteTarget,
}

impl Lookup<'_> {
    /// Returns the request's own path, without its last `count` segments.
    fn parent(&self, count: usize) -> Target {
        Target::new(&Path::of(&self.exchange.request.target), &[]).parent(count)
    }

    /// Returns the path of one item, under the same prefix as the request.
    fn item_path(&self, collection: &str, id: &str) -> Target {
        Target::under(self.parent(self.write.depth()).as_str(), [collection, id])
    }

    /// Returns `name@Domain`. If the caller may not read the domain, its id stands for its name.
    async fn name_of_user(&self) -> Option<String> {
        let user = self
            .exchange
            .fetch(self.token, self.parent(0), &USER)
            .await
            .ok()?;
        let (name, domain_id) = user.name.zip(user.domain_id)?;
        let domain = self
            .exchange
            .fetch(self.token, self.item_path("domains", &domain_id), &DOMAIN)
            .await;
        let domain_name = domain.ok().and_then(|domain| domain.name);
        Some(format!("{name}@{}", domain_name.unwrap_or(domain_id)))
    }

    async fn name_of_role(&self, id: &str) -> Option<String> {
        let role = self
            .exchange
            .fetch(self.token, self.item_path("roles", id), &ROLE)
            .await;
        role.ok()?.name
    }

    async fn user_of_revoked_token(&self) -> Option<String> {
        let token = self.exchange.revoked_token()?;
        let identity = self.exchange.identity_of(&token, None).await;
        Some(identity.ok()?.user_id)
    }

    async fn owner_of_application_credential(&self) -> Option<String> {
        let item = self
            .exchange
            .fetch(self.token, self.parent(0), &APPLICATION_CREDENTIAL)
            .await;
        item.ok()?.owners.pop()
    }

    /// Keystone never says whose an access rule is, so the rule must be in the list of the user in
    /// the path.
    async fn owner_of_access_rule(&self) -> Option<String> {
        let reply = self.exchange.get(self.token, self.parent(1)).await.ok()?;
        let list: Value = python_json::parse(&reply.body)?;
        let id = self.write.target("access_rule")?;
        let is_listed = list["access_rules"]
            .as_array()?
            .iter()
            .any(|rule| rule["id"] == id);
        is_listed.then_some(self.write.user_id()?.to_owned())
    }
}
