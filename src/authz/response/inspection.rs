//! Inspection of the reply to a guarded request, which records whose items it holds.

mod write;

use std::mem::take;

use http::header::CONTENT_ENCODING;

use crate::authz::api_reply::is_from_api;
use crate::authz::authz_request::AuthzRequest;
use crate::authz::enforcement::{Allowed, Passthrough, Unguarded};
use crate::authz::evaluation::NO_WRITE;
use crate::authz::lookup::Lookup;
use crate::authz::outcome::Progress;
use crate::authz::{Abort, Record};
use crate::policy::{
    AllowReason, Decision, Handling, Identity, Item, OwnerSource, items_in, may_hold_items,
};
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

/// A reply that has had every check that its request needs. It can be constructed only here.
pub struct Inspected(Reply);

impl Inspected {
    pub fn reply(&self) -> &Reply {
        &self.0
    }

    pub fn into_reply(self) -> Reply {
        self.0
    }
}

impl ResponseInspector<'_> {
    /// Passes the reply to a request that no rule guards.
    pub fn pass(self, _proof: Unguarded) -> Inspected {
        Inspected(self.reply)
    }

    /// Inspects the reply to an allowed request.
    pub async fn inspect(mut self, allowed: Allowed) -> Result<Inspected, Abort> {
        if !allowed.is_scoped_to_caller(&self.lookup.request.target) {
            // The future is boxed, because it is large and most requests do not need it.
            Box::pin(self.inspect_body(allowed)).await?;
        }
        Ok(Inspected(self.reply))
    }

    /// Inspects the reply to a request whose target or token was not valid.
    pub async fn inspect_passthrough(
        mut self,
        passthrough: Passthrough,
        caller: Option<&Identity>,
    ) -> Result<Inspected, Abort> {
        if self.is_success() {
            Box::pin(self.inspect_any_success(passthrough, caller)).await?;
        }
        Ok(Inspected(self.reply))
    }

    async fn inspect_any_success(
        &mut self,
        passthrough: Passthrough,
        caller: Option<&Identity>,
    ) -> Result<(), Abort> {
        self.check_origin().await?;
        self.inspect_other_write(caller).await?;
        if !passthrough.active_rule().shows_items() {
            return Ok(());
        }
        let mut items = self.items().await?;
        // An ambiguous target can also reach a public document, which anyone may request.
        let is_plain =
            self.status() == 200 && !self.reply.head.headers.contains_key(CONTENT_ENCODING);
        if items.is_none() && is_plain && self.holds_no_item().await? {
            items = Some(Vec::new());
        }
        self.record.set_reply_items(caller, items);
        Ok(())
    }

    /// Records a success that does not come from Keystone's API.
    async fn check_origin(&mut self) -> Result<(), Abort> {
        if is_from_api(self.lookup.request, &self.reply) {
            return Ok(());
        }
        // This comes first, so that a request that is shed now does not count as a change.
        self.record.effect.progress = Progress::RepliedWithoutEffect;
        if !self.holds_no_item().await? {
            self.record.effect.progress = Progress::Replied(self.status());
        }
        Ok(())
    }

    /// Evaluates the policy for the item in the reply, and enforces the result.
    pub async fn evaluate_by_reply(&mut self, authz: AuthzRequest) -> Result<Allowed, Abort> {
        if self.status() >= 400 {
            let evaluated = authz.with_result(Ok(AllowReason::KeystoneRefused), Vec::new());
            return evaluated.enforce(self.record);
        }
        let kind = &authz.resource.rule.item;
        if let Some(item) = self.lookup.item_in(&mut self.reply, kind).await? {
            self.record.set_item(&item);
            return authz.evaluate(item.owners, NO_WRITE).enforce(self.record);
        }
        if authz.active_rule.handling == Handling::Enforce {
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

    async fn inspect_body(&mut self, allowed: Allowed) -> Result<(), Abort> {
        if allowed.evaluation.result == Ok(AllowReason::KeystoneRefused)
            && self.status() < 400
            && let Some(logged) = &mut self.record.decision
        {
            // Keystone refused the lookup but served the request, which enforce mode never sends.
            logged.decision = Decision::WouldDeny;
        }
        if !self.is_success() {
            return Ok(());
        }
        self.check_origin().await?;
        if self.lookup.request.is_read() {
            self.inspect_read(&allowed).await
        } else {
            self.inspect_write(allowed).await
        }
    }

    async fn inspect_read(&mut self, allowed: &Allowed) -> Result<(), Abort> {
        let request = self.lookup.request;
        let authz = &allowed.authz;
        match authz.resource.route.owners {
            // A trust's roles do not name its parties, but the lookup has found them.
            OwnerSource::InLookup(_) if !request.is_head() => {
                self.record.effect.reply_items = Some(allowed.target_ownership.clone());
            }
            _ => {
                let items = self.items().await?;
                self.record.set_reply_items(Some(&authz.caller), items);
            }
        }
        Ok(())
    }

    /// Returns the items in the reply, or `None` if they cannot be determined.
    async fn items(&mut self) -> Result<Option<Vec<Item>>, Abort> {
        if self.lookup.request.is_head() {
            return Ok(Some(Vec::new()));
        }
        Ok(self.parse_body(items_in).await?.flatten())
    }

    async fn holds_no_item(&mut self) -> Result<bool, Abort> {
        Ok(self.parse_body(may_hold_items).await? == Some(false))
    }

    /// Calls `parse` with the whole body. Returns `None` if the body is too large.
    async fn parse_body<T: Send + 'static>(
        &mut self,
        parse: fn(&[u8]) -> T,
    ) -> Result<Option<T>, Abort> {
        let memory = self.lookup.memory;
        let whole_body = self.reply.buffer_body(MAX_LIST_BYTES, memory).await?;
        if whole_body.is_none() {
            return Ok(None);
        }
        let body = take(&mut self.reply.body);
        let read = memory.run_blocking(move || (parse(&body), body)).await?;
        let (parsed, body) = read.ok_or(Rejection::Internal)?;
        self.reply.body = body;
        Ok(Some(parsed))
    }

    fn status(&self) -> u16 {
        self.reply.head.status.as_u16()
    }

    fn is_success(&self) -> bool {
        self.reply.head.status.is_success()
    }
}
