//! The `logins` rule, which records each reply that issues a token.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use serde::Deserialize;

use super::facts::{Facts, Progress};
use crate::exchange::{Exchange, has_api_vary};
use crate::policy::RuleName;
use crate::policy::body::ec2_access_key;
use crate::request::Method;
use crate::request::path::Path;
use crate::request::token::Token;
use crate::telemetry::{METRICS, redact};
use crate::upstream::{Reply, UpstreamError};
use crate::util::python_json;

const POSTED_LOGINS: [&str; 3] = ["auth/tokens", "ec2tokens", "OS-OAUTH2/token"];
const RECEIPT: &str = "openstack-auth-receipt";
const FEDERATED_LOGIN: &str = "OS-FEDERATION/identity_providers/*/protocols/*/auth";

/// Returns whether the request may be a recorded login whose token is only in the reply's body.
pub fn needs_body(exchange: &Exchange) -> bool {
    exchange.policy.is_on(RuleName::Logins) && (is_oauth2(exchange) || is_websso(exchange))
}

/// Returns whether `reply` issues a token.
pub fn issues_token(exchange: &Exchange, reply: &Reply) -> bool {
    token_in_header(exchange, reply).is_some()
        || is_oauth2_success(exchange, reply)
        || is_websso_success(exchange, reply)
}

/// Counts a login by its result, whether or not `logins` is on.
pub fn count(exchange: &Exchange, progress: Progress, reply: &Reply) {
    match progress {
        Progress::IssuedToken => METRICS.logins_ok.inc(),
        // One factor was right, and Keystone asks for the next.
        Progress::Replied(401) if reply.head.headers.contains_key(RECEIPT) => {}
        Progress::Replied(400..500) if is_login_attempt(exchange) => METRICS.logins_failed.inc(),
        _ => {}
    }
}

fn is_login_attempt(exchange: &Exchange) -> bool {
    let path = Path::of(exchange.request.head.raw_path());
    let is_posted = exchange.request.method == Method::Post
        && POSTED_LOGINS.iter().any(|route| path.matches(route));
    is_posted || path.matches(FEDERATED_LOGIN) || is_websso(exchange)
}

/// Reads from the reply who has logged in, and with what. If the reply does not say that, it returns
/// the new token, which must be introspected.
pub async fn inspect(
    exchange: &Exchange<'_>,
    reply: &mut Reply,
    request_body: &[u8],
    facts: &mut Facts,
) -> Result<Option<Token>, UpstreamError> {
    // Only the request names the key of an EC2 login.
    if Path::of(&exchange.request.target).matches("ec2tokens") {
        facts.ec2_key = ec2_access_key(request_body).map(redact::access_key);
    }
    let findings = &mut facts.findings;
    let in_header = token_in_header(exchange, reply);
    // The path must be the API's, because the same web server may run an untrusted application.
    if findings.new_token.is_none() && in_header.is_some() && exchange.has_api_path(reply) {
        findings.new_token = exchange.token_document(reply).await?;
    }
    if findings.new_token.is_some() {
        return Ok(None);
    }
    Ok(match in_header {
        Some(token) => Some(token),
        None if is_html(reply) => exchange.plain_body(reply).await?.and_then(token_in_form),
        None => exchange.plain_body(reply).await?.and_then(access_token),
    })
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

fn is_websso(exchange: &Exchange) -> bool {
    let request = exchange.request;
    matches!(request.method, Method::Get | Method::Post)
        && Path::of(request.head.raw_path()).contains("websso")
}

/// The web server has pages of its own under these paths, which anyone can request. So the reply
/// must have the API's `Vary`.
fn is_websso_success(exchange: &Exchange, reply: &Reply) -> bool {
    reply.head.status == StatusCode::OK
        && is_html(reply)
        && is_websso(exchange)
        && has_api_vary(reply)
}

fn is_html(reply: &Reply) -> bool {
    let content_type = reply.head.headers.get(CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/html"))
}

/// Returns the token in the form that posts it to the dashboard, as Keystone's own template has it.
fn token_in_form(page: &[u8]) -> Option<Token> {
    let page = String::from_utf8_lossy(page);
    let mut tags = page.split('<').filter(|tag| tag.starts_with("input"));
    let field = tags.find(|tag| tag.contains(r#"name="token""#))?;
    let (_, rest) = field.split_once(r#"value=""#)?;
    let (value, _) = rest.split_once('"')?;
    Some(Token::new(HeaderValue::try_from(value).ok()?))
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
