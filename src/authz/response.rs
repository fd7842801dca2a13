//! Inspection of the reply to a guarded request, before the client receives any of it.

mod read;
mod write;

use std::collections::BTreeSet;
use std::mem::take;

use super::Abort;
use super::AuthzState;
use super::authz_request::{AuthzRequest, NO_BODY};
use super::enforcement::{Allowed, AuditPassthrough};
use super::lookup::Lookup;
use super::ownership::{Ownership, ownership};
use crate::policy::{
    AllowReason, Decision, Identity, Mode, Outcome, Owners, Reason, owners_of_each,
};
use crate::request::Rejection;
use crate::telemetry::Record;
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
            return authz.evaluate(item.owners, NO_BODY).enforce(self.record);
        }
        if authz.active_rule.mode == Mode::Enforce {
            let evaluated = authz.with_result(Err(Rejection::OwnerUnknown), Vec::new());
            return evaluated.enforce(self.record);
        }
        // Audit mode has sent the request as it came, perhaps as a HEAD or with a `Range`.
        let without_query = authz.resource.target.parent(0);
        match self.lookup.owners(&authz, without_query).await {
            Ok(owners) => authz.evaluate(owners, NO_BODY).enforce(self.record),
            Err(error) => error.evaluate(authz, self.record),
        }
    }

    async fn inspect(&mut self, allowed: Allowed) -> Result<(), Abort> {
        if allowed.verdict.result == Ok(AllowReason::KeystoneRefused) && self.status() < 400 {
            // Keystone refused the lookup but served the request, which enforce mode never sends.
            self.record
                .set_decision(Decision::WouldDeny, Reason::KeystoneRefused);
        }
        if self.lookup.request.is_read() {
            self.read(&allowed).await
        } else {
            self.write(allowed).await
        }
    }

    /// Inspects the reply to a request whose target or token was not valid.
    async fn inspect_passthrough(
        &mut self,
        passthrough: AuditPassthrough,
        caller: Option<Identity>,
    ) -> Result<(), Abort> {
        let active_rule = passthrough.active_rule();
        let is_read = self.lookup.request.is_read();
        if !self.is_success() {
            self.record.set_outcome(self.outcome_of_failure());
            return Ok(());
        }
        if !is_read {
            self.record.set_outcome(Outcome::Changed);
        }
        if !active_rule.rule.shows_items {
            return Ok(());
        }
        let shown = ownership(caller.as_ref(), self.items().await?.as_deref());
        if !is_read {
            self.set_shown(shown);
            return Ok(());
        }
        let if_none_is_shown = match caller {
            Some(_) => Outcome::Own,
            None => Outcome::Nothing,
        };
        self.show(active_rule, shown, if_none_is_shown)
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

    fn set_shown(&mut self, shown: Ownership) {
        match shown {
            Ownership::Own => self.record.set_shown(BTreeSet::new()),
            Ownership::Others(users) => self.record.set_shown(users),
            Ownership::Unknown => {}
        }
    }

    fn outcome_of_failure(&self) -> Outcome {
        // A server's error can come after the write has been carried out.
        if !self.lookup.request.is_read() && self.status() >= 500 {
            return Outcome::Unknown;
        }
        Outcome::of_failure(self.status())
    }

    fn status(&self) -> u16 {
        self.reply.head.status.as_u16()
    }

    fn is_success(&self) -> bool {
        self.reply.head.status.is_success()
    }
}
