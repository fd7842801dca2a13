//! Owner lookups, which fetch an item with the caller's token before the request for it is sent.

use http::{Method, StatusCode};
use jiff::Timestamp;
use pingora::http::ResponseHeader;

use super::authz_request::AuthzRequest;
use super::enforcement::Allowed;
use super::outcome::Progress;
use super::upstream_request::{Canonical, ReplyUse};
use super::{Abort, InboundRequest, Record};
use crate::limiter::Allocation;
use crate::policy::{
    AllowReason, ChangeKind, Handling, Item, ItemKind, OwnerSource, Owners, USER, WriteRequest,
};
use crate::request::Rejection;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::{Reply, RetryPolicy, SendOptions, Upstream, UpstreamError};

/// The size limit for one item. It is far above Keystone's default limit on a request body.
pub const MAX_ITEM_BYTES: usize = 8 * 1024 * 1024;

/// Looks up items on behalf of one request.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub upstream: &'a Upstream,
    pub request: &'a InboundRequest,
    pub memory: &'a Allocation,
}

/// The reason why a lookup returned no item.
#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    /// Keystone refused the lookup or has no such item. The reply is fully buffered.
    #[error("Keystone answered {}", head.status.as_u16())]
    Refused {
        head: Box<ResponseHeader>,
        body: Vec<u8>,
    },
    #[error(transparent)]
    Failed(#[from] UpstreamError),
}

impl Lookup<'_> {
    /// Finds the item's owners, evaluates the policy and enforces its evaluation.
    pub async fn evaluate(
        self,
        mut authz: AuthzRequest,
        body: &[u8],
        record: &mut Record,
    ) -> Result<Allowed, Abort> {
        let owners = match authz.resource.route.owners {
            OwnerSource::InLookup(up) => {
                let target = authz.resource.target.parent(up);
                Box::pin(self.owners(&authz, target, record)).await
            }
            _ => Ok(authz.owners_in_path()),
        };
        let owners = match owners {
            Ok(owners) => owners,
            Err(error) => return error.evaluate(authz, record),
        };
        let mut write = authz.parse_write(body);
        if let Ok(Some(write)) = &mut write {
            Box::pin(self.compare_user(&mut authz, &owners, write, record)).await;
        }
        authz.evaluate(owners, write).enforce(record)
    }

    /// Looks up the one other user whom `write` changes, if their domain or their name matters to
    /// the policy. Any doubt leaves the request as it is, which exempts nobody.
    async fn compare_user(
        self,
        authz: &mut AuthzRequest,
        owners: &[String],
        write: &mut WriteRequest,
        record: &mut Record,
    ) {
        // A key that names a trust gives access to the trustor, who can be in any domain.
        let needs_domain = authz.depends_on_domain() && !write.names_another_trust(&authz.caller);
        let Some(user_id) = write.only_user(owners) else {
            return;
        };
        if *user_id == authz.caller.user_id || !(needs_domain || write.restated.is_some()) {
            return;
        }
        let target = Target::under(authz.resource.prefix(), ["v3", "users", user_id]);
        let user = match self.fetch(&authz.token, target, &USER).await {
            Ok(user) if user.id.as_ref() == Some(user_id) => user,
            Ok(_) => return,
            Err(error) => {
                return record.set_detail(format_args!("cannot look up the user: {error}"));
            }
        };

        let is_shared = user.domain_id.as_deref() == authz.caller.domain_id.as_deref();
        let is_protected = authz
            .policy
            .protects(user_id, &authz.service_user, Timestamp::now());
        if needs_domain && is_shared && !is_protected {
            authz.shared_domain.clone_from(&user.domain_id);
        }
        if write
            .restated
            .as_ref()
            .is_some_and(|it| it.is_unchanged_in(&user))
        {
            write.kind = ChangeKind::Profile;
        }
    }

    /// Looks up the owners of the item at `target`.
    pub async fn owners(
        self,
        authz: &AuthzRequest,
        target: Target,
        record: &mut Record,
    ) -> Result<Owners, LookupError> {
        let asked_id = target.segment(0);
        let item = self
            .fetch(&authz.token, target, &authz.resource.rule.item)
            .await?;
        record.set_item(&item);
        // MariaDB also finds an item under other spellings of its id, and Keystone caches it under
        // each spelling. Later changes do not clear those entries, so their owner can be stale.
        if !self.request.is_read() && item.id != asked_id {
            return Ok(Vec::new());
        }
        Ok(item.owners)
    }

    /// Fetches the item at `target`.
    pub async fn fetch(
        self,
        token: &Token,
        target: Target,
        kind: &'static ItemKind,
    ) -> Result<Item, LookupError> {
        let get = Canonical {
            method: &Method::GET,
            target,
            token: token.clone(),
            reply_use: ReplyUse::Inspected,
        };
        let call = SendOptions {
            initiator: self.request.initiator(self.memory),
            retry_policy: RetryPolicy::IfUnhealthy,
            ..SendOptions::default()
        };
        let mut reply = self
            .upstream
            .send(call, |_| get.head(self.request, &[]))
            .await?;
        let whole_body = reply.buffer_body(MAX_ITEM_BYTES, self.memory).await?;
        if whole_body.is_none() {
            return Err(UpstreamError::TooLarge.into());
        }
        if reply.head.status.as_u16() >= 400 {
            return Err(LookupError::Refused {
                head: reply.head,
                body: reply.body,
            });
        }
        let item = self.item_in(&mut reply, kind).await?;
        Ok(item.ok_or(UpstreamError::Unreadable)?)
    }

    /// Parses the item in `reply`. Returns `None` unless it is one complete item with its owners.
    pub async fn item_in(
        self,
        reply: &mut Reply,
        kind: &'static ItemKind,
    ) -> Result<Option<Item>, UpstreamError> {
        if reply.head.status != StatusCode::OK {
            return Ok(None);
        }
        let body = reply.buffer_body(MAX_ITEM_BYTES, self.memory).await?;
        Ok(body.and_then(|body| kind.read(body)))
    }
}

impl LookupError {
    /// Enforces the evaluation for a request whose lookup has failed.
    pub fn evaluate(self, authz: AuthzRequest, record: &mut Record) -> Result<Allowed, Abort> {
        match self {
            Self::Failed(error) => {
                record.set_detail(error);
                authz
                    .with_result(Err(Rejection::OwnerUnknown), Vec::new())
                    .enforce(record)
            }
            Self::Refused { head, body } => {
                let evaluated = authz.with_result(Ok(AllowReason::KeystoneRefused), Vec::new());
                let allowed = evaluated.enforce(record)?;
                if allowed.evaluation.handling != Handling::Enforce {
                    return Ok(allowed);
                }
                record.effect.progress = Progress::LookupRefused(head.status.as_u16());
                Err(Abort::LookupRefused { head, body })
            }
        }
    }
}
