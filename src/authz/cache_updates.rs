//! Updates of the token cache from Keystone's replies. They happen before the client gets the
//! reply, so its next request sees them.

use http::header::CONTENT_ENCODING;
use http::{Method, StatusCode};
use pingora::http::RequestHeader;

use super::{Authorizer, AuthzState, InboundRequest};
use crate::keystone::TokenDetails;
use crate::limiter::Allocation;
use crate::request::path::{Path, TOKENS_PATH};
use crate::request::token::Token;
use crate::upstream::{MAX_INTERNAL_REPLY_BYTES, Reply, UpstreamError};

impl Authorizer {
    pub(super) async fn update_cache(
        &self,
        request: &InboundRequest,
        state: &AuthzState,
        reply: &mut Reply,
        memory: &Allocation,
    ) -> Result<(), UpstreamError> {
        let head = &request.head;
        let status = reply.head.status;
        if status == StatusCode::UNAUTHORIZED
            && state.has_caller()
            && let Some(token) = Token::first_in(&head.headers)
        {
            self.identities.invalidate(&token);
        }
        if status.is_success()
            && is_revocation(head)
            && let Some(token) = Token::from_subject_header(&head.headers)
        {
            self.identities.invalidate(&token);
        }
        if self.learns_from_logins
            && is_readable_login(head, reply)
            && let Some(token) = Token::from_subject_header(&reply.head.headers)
            && let Some(body) = reply.buffer_body(MAX_INTERNAL_REPLY_BYTES, memory).await?
            && let Some(details) = TokenDetails::parse(body)
        {
            self.identities.learn(&token, details);
        }
        Ok(())
    }
}

fn is_revocation(request: &RequestHeader) -> bool {
    request.method == Method::DELETE && Path::of(request.raw_path()).matches("auth/tokens")
}

/// Returns whether `reply` is an uncompressed reply to a successful login. The path must match
/// exactly, because the same web server may run an untrusted application under another prefix.
fn is_readable_login(request: &RequestHeader, reply: &Reply) -> bool {
    let prefix = &reply.backend.endpoint.prefix;
    reply.head.status == StatusCode::CREATED
        && request.method == Method::POST
        && request.uri.path().strip_prefix(prefix) == Some(TOKENS_PATH)
        && !reply.head.headers.contains_key(CONTENT_ENCODING)
}
