//! A request's use of the token cache. The cache is updated before the client gets its reply, so
//! that the client's next request sees the change.

use std::sync::Arc;

use http::StatusCode;
use http::header::CONTENT_ENCODING;

use super::{Caller, Exchange, Findings};
use crate::identity::{IntrospectionResult, Requester};
use crate::keystone::TokenDetails;
use crate::policy::{Identity, RuleName};
use crate::request::path::{Path, TOKENS_PATH};
use crate::request::token::Token;
use crate::request::{Method, Rejection};
use crate::upstream::{MAX_INTERNAL_REPLY_BYTES, Reply, UpstreamError};

impl Exchange<'_> {
    /// Finds the user of `token`, in the cache or by introspection.
    pub async fn identify(
        &self,
        token: &Token,
        findings: &mut Findings,
    ) -> Result<Arc<Identity>, Rejection> {
        let rule = findings.guard.as_ref().map(|guard| guard.rule.name);
        match self.identity_of(token, rule).await {
            Ok(identity) => {
                let identity = Arc::new(identity);
                findings.caller = Caller::Identified(identity.clone());
                Ok(identity)
            }
            Err(cause) => {
                findings.note_unidentified(&cause);
                Err(cause.error.rejection())
            }
        }
    }

    /// Returns the identity of any token. If one of its roles lifts `rule`, Keystone is asked
    /// again, because the role may have been taken away.
    pub async fn identity_of(&self, token: &Token, rule: Option<RuleName>) -> IntrospectionResult {
        let is_exempt_by_role = |identity: &Identity| {
            rule.is_some_and(|rule| self.policy.exempts_by_role(rule, identity))
        };
        let requester = Requester {
            client: self.request.client_info.client,
            host: &self.request.virtual_host(),
            needs_fresh: &is_exempt_by_role,
        };
        self.services.identities.identify(token, requester).await
    }

    /// Identifies the first token of a request that is forwarded whoever its caller is.
    pub async fn identify_first(&self, findings: &mut Findings) {
        if let Some(token) = self.request.first_token() {
            // A failure is in `findings`, and changes nothing else.
            let _ = self.identify(&token, findings).await;
        }
    }

    /// Forgets a token that Keystone has rejected or revoked, and caches one that it has issued.
    pub async fn update_cache(
        &self,
        reply: &mut Reply,
        findings: &mut Findings,
    ) -> Result<(), UpstreamError> {
        let identities = &self.services.identities;
        if reply.head.status == StatusCode::UNAUTHORIZED
            && findings.caller.identity().is_some()
            && let Some(token) = self.request.first_token()
        {
            identities.invalidate(&token);
        }
        if reply.head.status.is_success()
            && let Some(token) = self.revoked_token()
        {
            identities.invalidate(&token);
        }
        if self.services.learns_from_logins
            && self.is_plain_login(reply)
            && let Some(token) = Token::from_subject_header(&reply.head.headers)
            && let Some(details) = self.token_document(reply).await?
        {
            identities.learn(
                &token,
                details.identity.clone(),
                &self.request.virtual_host(),
            );
            findings.new_token = Some(details);
        }
        Ok(())
    }

    /// Returns the token that the request asks Keystone to revoke.
    pub fn revoked_token(&self) -> Option<Token> {
        let head = &self.request.head;
        if self.request.method != Method::Delete
            || !Path::of(head.raw_path()).matches("auth/tokens")
        {
            return None;
        }
        Token::from_subject_header(&head.headers)
    }

    /// Parses the description of the token that `reply` issues.
    pub async fn token_document(
        &self,
        reply: &mut Reply,
    ) -> Result<Option<Box<TokenDetails>>, UpstreamError> {
        let body = self.plain_body(reply).await?;
        Ok(body.and_then(TokenDetails::parse).map(Box::new))
    }

    /// Returns the body of a login's reply, unless it is compressed or too large.
    pub async fn plain_body<'a>(
        &self,
        reply: &'a mut Reply,
    ) -> Result<Option<&'a [u8]>, UpstreamError> {
        if reply.head.headers.contains_key(CONTENT_ENCODING) {
            return Ok(None);
        }
        reply
            .buffer_body(MAX_INTERNAL_REPLY_BYTES, self.memory)
            .await
    }

    /// The path must be exactly the API's, because the same web server may run an untrusted
    /// application.
    fn is_plain_login(&self, reply: &Reply) -> bool {
        let prefix = &reply.backend.endpoint.prefix;
        reply.head.status == StatusCode::CREATED
            && self.request.method == Method::Post
            && self.request.head.uri.path().strip_prefix(prefix) == Some(TOKENS_PATH)
    }
}
