//! Lookups, which fetch one item from Keystone with the caller's token.

use http::StatusCode;
use pingora::http::ResponseHeader;

use super::{Canonical, Exchange, ReplyUse};
use crate::policy::{Item, ItemKind};
use crate::request::Method;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::{Reply, RetryPolicy, SendOptions, UpstreamError};

/// The size limit for one item. It is far above Keystone's default limit on a request body.
pub const MAX_ITEM_BYTES: usize = 8 * 1024 * 1024;

/// The reason why a lookup returned no item.
#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    /// Keystone refused the lookup, or has no such item.
    #[error("Keystone answered {}", .0.status())]
    Refused(ErrorReply),
    #[error(transparent)]
    Failed(#[from] UpstreamError),
}

/// A whole reply whose status is 400 or above, so that it shows no item. It can be constructed only
/// here.
#[derive(Debug)]
pub struct ErrorReply {
    head: Box<ResponseHeader>,
    body: Vec<u8>,
}

impl ErrorReply {
    pub fn head(&self) -> &ResponseHeader {
        &self.head
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    pub fn status(&self) -> u16 {
        self.head.status.as_u16()
    }
}

impl Exchange<'_> {
    /// Fetches the item at `target`.
    pub async fn fetch(
        &self,
        token: &Token,
        target: Target,
        kind: &'static ItemKind,
    ) -> Result<Item, LookupError> {
        let mut reply = self.get(token, target).await?;
        let item = self.item_in(&mut reply, kind).await?;
        Ok(item.ok_or(UpstreamError::Unreadable)?)
    }

    /// Returns the whole reply to a GET of `target`, unless it is an error.
    pub async fn get(&self, token: &Token, target: Target) -> Result<Reply, LookupError> {
        let request = Canonical {
            method: Method::Get,
            target,
            token: token.clone(),
        };
        let mut reply = self.begin_get(request).await?;
        self.buffer_whole(&mut reply).await?;
        Ok(reply)
    }

    /// Sends `request`, and returns once its reply has begun, unless that is an error.
    pub async fn begin_get(&self, request: Canonical) -> Result<Reply, LookupError> {
        let options = SendOptions {
            initiator: self.request.initiator(self.memory),
            retry_policy: RetryPolicy::IfUnhealthy,
            ..SendOptions::default()
        };
        let head = |_: &_| request.head(self.request, &[], ReplyUse::Inspected);
        let mut reply = self.services.upstream.send(options, head).await?;
        if reply.head.status.as_u16() < 400 {
            return Ok(reply);
        }
        self.buffer_whole(&mut reply).await?;
        Err(LookupError::Refused(ErrorReply {
            head: reply.head,
            body: reply.body,
        }))
    }

    async fn buffer_whole(&self, reply: &mut Reply) -> Result<(), UpstreamError> {
        match reply.buffer_body(MAX_ITEM_BYTES, self.memory).await? {
            Some(_) => Ok(()),
            None => Err(UpstreamError::TooLarge),
        }
    }

    /// Parses the item in `reply`. Returns `None` unless it is one complete item with its owners.
    pub async fn item_in(
        &self,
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
