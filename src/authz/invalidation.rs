//! Removal of tokens from the cache. It happens before the client gets the reply, so its next
//! request sees it.

use http::{Method, StatusCode};
use pingora::http::RequestHeader;

use super::{Authorizer, AuthzState, InboundRequest};
use crate::request::path::Path;
use crate::request::token::Token;

impl Authorizer {
    /// Forgets a token that Keystone has rejected or revoked.
    pub(super) fn invalidate_tokens(
        &self,
        request: &InboundRequest,
        state: &AuthzState,
        status: StatusCode,
    ) {
        let head = &request.head;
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
    }
}

fn is_revocation(request: &RequestHeader) -> bool {
    request.method == Method::DELETE && Path::of(request.raw_path()).matches("auth/tokens")
}
