//! The client for the gateway's own requests to Keystone, and the helpers that they share.

use std::sync::Arc;

use http::header::{ACCEPT, ACCEPT_ENCODING, HOST, USER_AGENT};
use http::{HeaderValue, Method};
use pingora::http::RequestHeader;
use serde_json::Value;

use crate::config::{self, ConfigError, Endpoint};
use crate::request::{target::Target, token::Token};
use crate::upstream::{Reply, SendOptions, Upstream, UpstreamError};
use crate::util::python_json;

/// Keystone's backends, with the settings for the gateway's own requests to them.
pub struct KeystoneClient {
    pub upstream: Arc<Upstream>,
    pub config: config::Keystone,
}

impl KeystoneClient {
    /// Creates a client with no backends, for commands that serve no traffic.
    pub fn standalone(config: &config::Keystone) -> Result<Self, ConfigError> {
        let descriptors_for_clients = 0;
        Ok(Self {
            upstream: Arc::new(Upstream::new(config, descriptors_for_clients)?),
            config: config.clone(),
        })
    }
}

/// The reason why one of the gateway's own requests failed. It is safe to log, because it holds no
/// token and no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum KeystoneError {
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error("the service account cannot log in: {0}")]
    Login(Box<KeystoneError>),
    #[error("Keystone refused the credentials: {0}")]
    Refused(String),
    #[error("Keystone refuses the service account's own token (status {0})")]
    AccountRefused(u16),
}

impl KeystoneError {
    /// Returns the `Retry-After` of a reply that asks its client to slow down.
    pub fn retry_after(&self) -> Option<HeaderValue> {
        match self {
            Self::Upstream(UpstreamError::TooManyRequests { retry_after }) => retry_after.clone(),
            Self::Login(cause) => cause.retry_after(),
            _ => None,
        }
    }
}

/// Builds the head of a request for `path` under the endpoint's prefix.
pub fn build_request(method: Method, to: &Endpoint, path: &str) -> pingora::Result<RequestHeader> {
    let mut head = RequestHeader::build(method, [&to.prefix, path].concat().as_bytes(), None)?;
    head.insert_header(HOST, &to.host_header)?;
    head.insert_header(ACCEPT, "application/json")?;
    head.insert_header(ACCEPT_ENCODING, "identity")?;
    head.insert_header(USER_AGENT, concat!("trustgate/", env!("CARGO_PKG_VERSION")))?;
    for (name, value) in to.headers.iter() {
        head.insert_header(name, value)?;
    }
    Ok(head)
}

/// Returns the message of a Keystone error response, or `None` if the reply has another format,
/// such as a web server's error page.
pub fn error_message(reply: &Reply) -> Option<String> {
    let body: Value = python_json::parse(&reply.body)?;
    let error = &body["error"];
    // Keystone's rewrite in Rust sends no `title`.
    if error["code"] != reply.head.status.as_u16() {
        return None;
    }
    error["message"].as_str().map(str::to_owned)
}

/// Gets the JSON document at `target`. A 404 is returned as `null`.
pub async fn fetch(
    upstream: &Upstream,
    token: &Token,
    target: &Target,
) -> Result<Value, UpstreamError> {
    fetch_with(upstream, token, &["X-Auth-Token"], target).await
}

/// Gets the document of `token` itself, which includes its catalog.
pub async fn fetch_token(upstream: &Upstream, token: &Token) -> Result<Value, UpstreamError> {
    let target = Target::under("/v3", ["auth", "tokens"]);
    fetch_with(
        upstream,
        token,
        &["X-Auth-Token", "X-Subject-Token"],
        &target,
    )
    .await
}

async fn fetch_with(
    upstream: &Upstream,
    token: &Token,
    token_headers: &[&'static str],
    target: &Target,
) -> Result<Value, UpstreamError> {
    let head = |endpoint: &Endpoint| {
        let mut head = build_request(Method::GET, endpoint, target.as_str())?;
        for &name in token_headers {
            head.insert_header(name, token.header_value())?;
        }
        Ok(head)
    };
    let reply = upstream.send(SendOptions::default(), head).await?;
    match reply.head.status.as_u16() {
        200 => python_json::parse(&reply.body).ok_or(UpstreamError::Unreadable),
        404 => Ok(Value::Null),
        status => Err(UpstreamError::Status(status)),
    }
}
