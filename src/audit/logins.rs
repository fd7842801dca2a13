//! The `logins` rule, which records each reply that issues a token.

use http::{HeaderValue, StatusCode};
use serde::Deserialize;

use super::facts::Facts;
use crate::exchange::Exchange;
use crate::policy::RuleName;
use crate::policy::body::ec2_access_key;
use crate::request::Method;
use crate::request::path::Path;
use crate::request::token::Token;
use crate::upstream::{Reply, UpstreamError};
use crate::util::python_json;

/// Returns whether the request may be a recorded login whose token is only in the reply's body.
pub fn needs_body(exchange: &Exchange) -> bool {
    exchange.policy.is_on(RuleName::Logins) && is_oauth2(exchange)
}

/// Returns whether `reply` issues a token.
pub fn issues_token(exchange: &Exchange, reply: &Reply) -> bool {
    token_in_header(exchange, reply).is_some() || is_oauth2_success(exchange, reply)
}

/// Finds out who has logged in, and with what.
pub async fn inspect(
    exchange: &Exchange<'_>,
    reply: &mut Reply,
    request_body: &[u8],
    facts: &mut Facts,
) -> Result<(), UpstreamError> {
    // Only the request names the key of an EC2 login.
    if Path::of(&exchange.request.target).matches("ec2tokens") {
        facts.ec2_key = ec2_access_key(request_body);
    }
    let findings = &mut facts.findings;
    let in_header = token_in_header(exchange, reply);
    // The path must be the API's, because the same web server may run an untrusted application.
    if findings.new_token.is_none() && in_header.is_some() && exchange.has_api_path(reply) {
        findings.new_token = exchange.token_document(reply).await?;
    }
    if findings.new_token.is_some() {
        return Ok(());
    }

    let token = match in_header {
        Some(token) => Some(token),
        None => exchange.plain_body(reply).await?.and_then(access_token),
    };
    if let Some(token) = token {
        let client = exchange.request.client_info.client;
        // The future is boxed, because it is large and most logins do not need it.
        match Box::pin(exchange.services.identities.describe(&token, client)).await {
            Ok(details) => findings.new_token = Some(Box::new(details)),
            Err(error) => findings.note_unidentified(&error),
        }
    }
    Ok(())
}

/// Returns the new token in `X-Subject-Token`. A validation returns that header too, but with 200
/// and to a GET.
fn token_in_header(exchange: &Exchange, reply: &Reply) -> Option<Token> {
    match (reply.head.status, exchange.request.method) {
        (StatusCode::CREATED, _) | (StatusCode::OK, Method::Post) => {
            Token::from_subject_header(&reply.head.headers)
        }
        _ => None,
    }
}

fn is_oauth2(exchange: &Exchange) -> bool {
    let request = exchange.request;
    request.method == Method::Post && Path::of(request.head.raw_path()).contains("OS-OAUTH2")
}

fn is_oauth2_success(exchange: &Exchange, reply: &Reply) -> bool {
    reply.head.status == StatusCode::OK && is_oauth2(exchange) && exchange.is_from_api(reply)
}

/// Returns the token in the reply of OAuth2's token route.
fn access_token(body: &[u8]) -> Option<Token> {
    #[derive(Deserialize)]
    struct Grant {
        access_token: String,
    }

    let grant: Grant = python_json::parse(body)?;
    let value = HeaderValue::try_from(grant.access_token).ok()?;
    Some(Token::new(value))
}
