//! Asks Keystone whose an item is, with the caller's token, before a request about it goes on.

use http::{Method, StatusCode};

use super::case::Case;
use super::decided::Decided;
use super::outbound::{Canonical, ReplyUse};
use super::{Inbound, Stop};
use crate::limiter::Allocation;
use crate::policy::{AllowReason, Item, ItemKind, Mode, Outcome, OwnerSource, Owners};
use crate::request::Rejection;
use crate::request::target::Target;
use crate::telemetry::Record;
use crate::upstream::{Reply, RetryPolicy, SendOptions, Upstream, UpstreamError};

/// Far more than Keystone takes in one request by default, and so can have stored.
const MAX_ITEM_BYTES: usize = 8 * 1024 * 1024;

#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub upstream: &'a Upstream,
    pub request: &'a Inbound,
    pub memory: &'a Allocation,
}

/// Why a look-up gave no item.
pub enum Miss {
    /// Keystone has refused it, or has no such item. The reply is whole.
    Refused(Box<Reply>),
    Failed(UpstreamError),
}

impl From<UpstreamError> for Miss {
    fn from(error: UpstreamError) -> Self {
        Self::Failed(error)
    }
}

impl Lookup<'_> {
    /// Finds the owners where the route has them, and decides.
    pub async fn decide(
        self,
        case: Case,
        body: &[u8],
        record: &mut Record,
    ) -> Result<Decided, Stop> {
        let owners = match case.resource.route.owners {
            OwnerSource::InLookup(up) => {
                let target = case.resource.target.parent(up);
                Box::pin(self.owners(&case, target)).await
            }
            _ => Ok(case.owners_in_path()),
        };
        match owners {
            Ok(owners) => case.decide(owners, body).apply(record),
            Err(miss) => miss.decide(case, record),
        }
    }

    /// The owners of the item at `target`.
    pub async fn owners(self, case: &Case, target: Target) -> Result<Owners, Miss> {
        let asked_id = target.segment(0);
        let item = self.fetch(case, target, &case.guard.rule.item).await?;
        // MariaDB finds an item under other spellings of its id too, and Keystone caches it under
        // each. No later change clears those, so they may name an owner that it no longer has.
        if !self.request.is_read() && item.id != asked_id {
            return Ok(Vec::new());
        }
        Ok(item.owners)
    }

    pub async fn fetch(self, case: &Case, target: Target, kind: &ItemKind) -> Result<Item, Miss> {
        let get = Canonical {
            method: &Method::GET,
            target,
            token: case.token.clone(),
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
            return Err(Miss::Refused(Box::new(reply)));
        }
        let item = self.item_in(&mut reply, kind).await?;
        Ok(item.ok_or(UpstreamError::Unreadable)?)
    }

    /// `None` unless `reply` is one whole item whose owners can be read.
    pub async fn item_in(
        self,
        reply: &mut Reply,
        kind: &ItemKind,
    ) -> Result<Option<Item>, UpstreamError> {
        if reply.head.status != StatusCode::OK {
            return Ok(None);
        }
        let body = reply.buffer_body(MAX_ITEM_BYTES, self.memory).await?;
        Ok(body.and_then(|body| kind.read(body)))
    }
}

impl Miss {
    pub fn decide(self, case: Case, record: &mut Record) -> Result<Decided, Stop> {
        match self {
            Self::Failed(error) => {
                record.note_detail(error);
                case.rule_without_policy(Err(Rejection::OwnerUnknown), Vec::new())
                    .apply(record)
            }
            Self::Refused(reply) => {
                let decided =
                    case.rule_without_policy(Ok(AllowReason::KeystoneRefused), Vec::new());
                let decided = decided.apply(record)?;
                if decided.verdict.mode == Mode::Audit {
                    return Ok(decided);
                }
                record.note_outcome(Outcome::of_failure(reply.head.status.as_u16()));
                Err(Stop::Answered {
                    head: reply.head,
                    body: reply.body,
                })
            }
        }
    }
}
