//! Keeps the cache in step with what Keystone's replies say about tokens. That is done before the
//! client has the reply, and so in time for its next request.

use http::header::CONTENT_ENCODING;
use http::{Method, StatusCode};
use pingora::http::RequestHeader;

use super::{Gate, Inbound, Standing};
use crate::keystone::TokenDetails;
use crate::limiter::Allocation;
use crate::request::path::{Path, TOKENS_PATH};
use crate::request::token::Token;
use crate::upstream::{MAX_INTERNAL_REPLY_BYTES, Reply, UpstreamError};

impl Gate {
    pub(super) async fn observe(
        &self,
        request: &Inbound,
        standing: &Standing,
        reply: &mut Reply,
        memory: &Allocation,
    ) -> Result<(), UpstreamError> {
        let head = &request.head;
        let status = reply.head.status;
        if status == StatusCode::UNAUTHORIZED
            && standing.has_caller()
            && let Ok(token) = Token::from_request(&head.headers)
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

/// The path must match exactly. Under another prefix the same web server may run another
/// application, whose word on a token counts for nothing.
fn is_readable_login(request: &RequestHeader, reply: &Reply) -> bool {
    let prefix = &reply.backend.endpoint.prefix;
    reply.head.status == StatusCode::CREATED
        && request.method == Method::POST
        && request.uri.path().strip_prefix(prefix) == Some(TOKENS_PATH)
        && !reply.head.headers.contains_key(CONTENT_ENCODING)
}
