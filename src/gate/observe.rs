//! Keeps the cache in step with what Keystone's replies say about tokens. That is done before the
//! client has the reply, and so in time for its next request.

use http::header::CONTENT_ENCODING;
use http::{Method, StatusCode};
use pingora::http::RequestHeader;

use super::{Gate, Trail};
use crate::keystone::TokenDetails;
use crate::request::path::{Path, TOKENS_PATH};
use crate::request::token::Token;
use crate::shares::Claim;
use crate::upstream::{Fault, MAX_OWN_REPLY_BYTES, Reply};

impl Gate {
    pub(super) async fn observe(
        &self,
        request: &RequestHeader,
        reply: &mut Reply,
        memory: &Claim,
        trail: &Trail,
    ) -> Result<(), Fault> {
        if let Some(token) = disowned(request, reply.head.status, trail) {
            self.identities.forget(&token);
        } else if let Some(token) = issued(request, reply, trail).filter(|_| self.learns) {
            let body = reply.buffer_body(MAX_OWN_REPLY_BYTES, memory).await?;
            if let Some(details) = body.and_then(TokenDetails::parse) {
                self.identities.learn(&token, details);
            }
        }
        Ok(())
    }
}

fn disowned(request: &RequestHeader, status: StatusCode, trail: &Trail) -> Option<Token> {
    let had_caller = (trail.case.as_ref()).is_some_and(|case| case.caller.is_some());
    let is_revocation =
        || request.method == Method::DELETE && Path::of(request.raw_path()).is("auth/tokens");
    if had_caller && status == StatusCode::UNAUTHORIZED {
        Token::of_caller(&request.headers).ok()
    } else if status.is_success() && is_revocation() {
        Token::subject(&request.headers)
    } else {
        None
    }
}

/// The token of a readable reply to a log-in.
///
/// The path must match exactly. Under another prefix the same web server may run another
/// application, whose word on a token counts for nothing.
fn issued(request: &RequestHeader, reply: &Reply, trail: &Trail) -> Option<Token> {
    let prefix = &trail.backend.as_ref()?.endpoint.prefix;
    let is_login = reply.head.status == StatusCode::CREATED
        && request.method == Method::POST
        && request.uri.path().strip_prefix(prefix) == Some(TOKENS_PATH)
        && !reply.head.headers.contains_key(CONTENT_ENCODING);
    is_login.then(|| Token::subject(&reply.head.headers))?
}
