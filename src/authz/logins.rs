//! Replies that issue a token. The token is cached, and the `logins` rule records it.

use http::header::CONTENT_ENCODING;
use http::{HeaderValue, Method, StatusCode};
use serde::Deserialize;

use super::api_reply::{has_api_path, is_from_api};
use super::outcome::Progress;
use super::{Authorizer, InboundRequest, PendingResponse, Record};
use crate::keystone::TokenDetails;
use crate::limiter::Allocation;
use crate::policy::RuleName;
use crate::policy::body::ec2_access_key;
use crate::request::path::{Path, TOKENS_PATH};
use crate::request::token::Token;
use crate::upstream::{MAX_INTERNAL_REPLY_BYTES, Reply, UpstreamError};

impl Authorizer {
    /// Caches and records the token that a reply issues, if it issues one.
    pub(super) async fn observe_login(
        &self,
        PendingResponse {
            request,
            body,
            reply,
            ..
        }: &mut PendingResponse<'_>,
        memory: &Allocation,
        record: &mut Record,
    ) -> Result<(), UpstreamError> {
        let in_header = token_in_header(request, reply);
        if in_header.is_none() && !is_oauth2_success(request, reply) {
            return Ok(());
        }
        // An odd spelling can bring a login under a rule for writes, but it changes nothing.
        record.effect.progress = Progress::RepliedWithoutEffect;
        let is_recorded = self.active_policy.policy().is_on(RuleName::Logins);
        if is_recorded {
            record.set_login();
        }

        // The path must be the API's, because the same web server may run an untrusted application.
        let is_learned = self.learns_from_logins && is_plain_login(request, reply);
        let is_read = is_learned || (is_recorded && has_api_path(request, reply));
        let mut details = None;
        if is_read && in_header.is_some() {
            details = plain_body(reply, memory)
                .await?
                .and_then(TokenDetails::parse);
        }
        if is_learned && let (Some(token), Some(details)) = (&in_header, &details) {
            self.identities.learn(token, details.identity.clone());
        }
        if !is_recorded {
            return Ok(());
        }

        if details.is_none() {
            let token = match in_header {
                Some(token) => Some(token),
                None => plain_body(reply, memory).await?.and_then(access_token),
            };
            // The future is boxed, because it is large and most logins do not need it.
            details = Box::pin(self.describe(token, request, record)).await;
        }
        if let Some(details) = details {
            record.describe_login(details, ec2_key(request, body));
        }
        Ok(())
    }

    /// Asks Keystone about a new token whose reply does not describe it.
    async fn describe(
        &self,
        token: Option<Token>,
        request: &InboundRequest,
        record: &mut Record,
    ) -> Option<TokenDetails> {
        let client = request.client_info.client;
        let result = self.identities.describe(&token?, client).await;
        result.map_err(|error| record.set_unidentified(&error)).ok()
    }
}

/// Returns the new token in `X-Subject-Token`. A validation returns that header too, but with 200
/// and to a GET.
fn token_in_header(request: &InboundRequest, reply: &Reply) -> Option<Token> {
    match reply.head.status {
        StatusCode::CREATED => Token::from_subject_header(&reply.head.headers),
        StatusCode::OK if request.is_post() => Token::from_subject_header(&reply.head.headers),
        _ => None,
    }
}

fn is_oauth2_success(request: &InboundRequest, reply: &Reply) -> bool {
    reply.head.status == StatusCode::OK
        && request.is_post()
        && Path::of(request.head.raw_path()).contains("OS-OAUTH2")
        && is_from_api(request, reply)
}

fn is_plain_login(request: &InboundRequest, reply: &Reply) -> bool {
    let prefix = &reply.backend.endpoint.prefix;
    reply.head.status == StatusCode::CREATED
        && request.head.method == Method::POST
        && request.head.uri.path().strip_prefix(prefix) == Some(TOKENS_PATH)
}

/// Returns the reply's body, unless it is compressed or too large.
async fn plain_body<'a>(
    reply: &'a mut Reply,
    memory: &Allocation,
) -> Result<Option<&'a [u8]>, UpstreamError> {
    if reply.head.headers.contains_key(CONTENT_ENCODING) {
        return Ok(None);
    }
    reply.buffer_body(MAX_INTERNAL_REPLY_BYTES, memory).await
}

/// Returns the token in the reply of OAuth2's token route.
fn access_token(body: &[u8]) -> Option<Token> {
    #[derive(Deserialize)]
    struct Grant {
        access_token: String,
    }

    let grant: Grant = serde_json::from_slice(body).ok()?;
    let value = HeaderValue::try_from(grant.access_token).ok()?;
    Some(Token::new(value))
}

/// Returns the access key of an EC2 login, which only the request names.
fn ec2_key(request: &InboundRequest, body: &[u8]) -> Option<String> {
    if !Path::of(&request.target).matches("ec2tokens") {
        return None;
    }
    ec2_access_key(body)
}
