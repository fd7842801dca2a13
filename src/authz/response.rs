//! Inspection of the reply to a guarded request, before the client receives any of it.

mod write;

use std::mem::take;

use pingora::http::ResponseHeader;

use super::Abort;
use super::AuthzState;
use super::Record;
use super::authz_request::AuthzRequest;
use super::enforcement::{Allowed, AuditPassthrough};
use super::evaluation::NO_WRITE;
use super::lookup::Lookup;
use super::ownership::ownership;
use crate::policy::{AllowReason, Decision, Identity, Mode, OwnerSource, Owners, owners_of_each};
use crate::request::Rejection;
use crate::upstream::Reply;

/// The size limit for inspecting a list. A longer one is streamed, and its owners are not logged.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;

/// Inspects one reply, and records whose items it holds.
pub struct ResponseInspector<'a> {
    pub lookup: Lookup<'a>,
    pub reply: Reply,
    pub record: &'a mut Record,
}

/// A reply that may be passed on to the client. Only [`ResponseInspector`] can construct one.
pub struct AuthorizedResponse(Reply);

impl AuthorizedResponse {
    /// Returns the reply's head.
    pub fn head(&self) -> &ResponseHeader {
        &self.0.head
    }

    /// Returns the reply, for writing it to the client.
    pub fn into_reply(self) -> Reply {
        self.0
    }
}

impl ResponseInspector<'_> {
    /// Enforces any verdict that depends on the reply, and records what the reply discloses.
    pub(super) async fn authorize(
        mut self,
        state: AuthzState,
    ) -> Result<AuthorizedResponse, Abort> {
        let sent_target = &self.lookup.request.target;
        // The futures are boxed, because they are large and most requests need none of them.
        match state {
            AuthzState::Unguarded => {}
            AuthzState::AuditPassthrough {
                passthrough,
                caller,
            } => {
                Box::pin(self.inspect_passthrough(passthrough, caller)).await?;
            }
            AuthzState::Allowed(allowed) if allowed.is_scoped_to_caller(sent_target) => {}
            AuthzState::Allowed(allowed) => {
                Box::pin(self.inspect(allowed)).await?;
            }
            AuthzState::NeedsReply(authz) => {
                let allowed = Box::pin(self.evaluate_by_reply(authz)).await?;
                Box::pin(self.inspect(allowed)).await?;
            }
        }
        Ok(AuthorizedResponse(self.reply))
    }

    async fn evaluate_by_reply(&mut self, authz: AuthzRequest) -> Result<Allowed, Abort> {
        if self.status() >= 400 {
            let evaluated = authz.with_result(Ok(AllowReason::KeystoneRefused), Vec::new());
            return evaluated.enforce(self.record);
        }
        let kind = &authz.active_rule.rule.item;
        if let Some(item) = self.lookup.item_in(&mut self.reply, kind).await? {
            self.record.set_item(&item);
            return authz.evaluate(item.owners, NO_WRITE).enforce(self.record);
        }
        if authz.active_rule.mode == Mode::Enforce {
            let evaluated = authz.with_result(Err(Rejection::OwnerUnknown), Vec::new());
            return evaluated.enforce(self.record);
        }
        // Audit mode has sent the request as it came, perhaps as a HEAD or with a `Range`.
        let without_query = authz.resource.target.parent(0);
        match self.lookup.owners(&authz, without_query, self.record).await {
            Ok(owners) => authz.evaluate(owners, NO_WRITE).enforce(self.record),
            Err(error) => error.evaluate(authz, self.record),
        }
    }

    async fn inspect(&mut self, allowed: Allowed) -> Result<(), Abort> {
        if allowed.verdict.result == Ok(AllowReason::KeystoneRefused)
            && self.status() < 400
            && let Some(logged) = &mut self.record.decision
        {
            // Keystone refused the lookup but served the request, which enforce mode never sends.
            logged.decision = Decision::WouldDeny;
        }
        if !self.is_success() {
            Ok(())
        } else if self.lookup.request.is_read() {
            self.inspect_read(&allowed).await
        } else {
            self.inspect_write(allowed).await
        }
    }

    async fn inspect_read(&mut self, allowed: &Allowed) -> Result<(), Abort> {
        let request = self.lookup.request;
        if allowed.is_scoped_to_caller(&request.target) {
            return Ok(());
        }
        let authz = &allowed.authz;
        let shown = match authz.resource.route.owners {
            // A trust's roles do not name its parties, but the lookup has found them.
            OwnerSource::InLookup(_) if !request.is_head() => allowed.target_ownership.clone(),
            _ => ownership(Some(&authz.caller), self.items().await?.as_deref()),
        };
        self.record.effect.reply_items = Some(shown);
        Ok(())
    }

    /// Inspects the reply to a request whose target or token was not valid.
    async fn inspect_passthrough(
        &mut self,
        passthrough: AuditPassthrough,
        caller: Option<Identity>,
    ) -> Result<(), Abort> {
        if self.is_success() && passthrough.active_rule().shows_items() {
            let shown = ownership(caller.as_ref(), self.items().await?.as_deref());
            self.record.effect.reply_items = Some(shown);
        }
        Ok(())
    }

    /// Returns the owners of each item in the reply, or `None` if they cannot be determined.
    async fn items(&mut self) -> Result<Option<Vec<Owners>>, Abort> {
        if self.lookup.request.is_head() {
            return Ok(Some(Vec::new()));
        }
        let memory = self.lookup.memory;
        let whole_body = self.reply.buffer_body(MAX_LIST_BYTES, memory).await?;
        if whole_body.is_none() {
            return Ok(None);
        }
        let body = take(&mut self.reply.body);
        let read = memory
            .run_blocking(move || (owners_of_each(&body), body))
            .await?;
        let (items, body) = read.ok_or(Rejection::Internal)?;
        self.reply.body = body;
        Ok(items)
    }

    fn status(&self) -> u16 {
        self.reply.head.status.as_u16()
    }

    fn is_success(&self) -> bool {
        self.reply.head.status.is_success()
    }
}
