//! Password and application credential authentication.

use http::Method;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use serde_json::{Value, json};

use super::client::{build_request, error_message};
use super::{KeystoneClient, KeystoneError, TokenDetails};
use crate::config::{Credentials, Domain, Endpoint, LoginMethod, Reference, Scope};
use crate::request::token::Token;
use crate::upstream::{Reply, SendOptions, UpstreamError};

const MAX_REASON_CHARS: usize = 300;

/// The result of a successful login.
pub struct Login {
    pub token: Token,
    pub details: TokenDetails,
}

/// Authenticates with `credentials` and returns the new token.
///
/// It makes one attempt, because Keystone counts each failure towards a lockout. Every
/// introspection may be waiting for that attempt, so backends are probed first and hung ones are
/// avoided.
pub async fn log_in(
    client: &KeystoneClient,
    credentials: &Credentials,
) -> Result<Login, KeystoneError> {
    let body = login_body(credentials).to_string();
    let head = |endpoint: &Endpoint| {
        let mut head = build_request(Method::POST, endpoint, "/v3/auth/tokens?nocatalog")?;
        head.insert_header(CONTENT_TYPE, "application/json")?;
        head.insert_header(CONTENT_LENGTH, body.len())?;
        Ok(head)
    };
    let excluded = &client.backends_to_avoid().await;
    let options = SendOptions {
        body: body.as_bytes(),
        excluded,
        ..SendOptions::default()
    };
    let reply = client.upstream.send(options, head).await?;
    match (reply.head.status.as_u16(), reason(&reply)) {
        (201, _) => Ok(Login {
            token: Token::from_subject_header(&reply.head.headers)
                .ok_or(UpstreamError::Unreadable)?,
            details: TokenDetails::parse(&reply.body).ok_or(UpstreamError::Unreadable)?,
        }),
        (400..=404, Some(reason)) => {
            let reason = reason.replace(credentials.secret.expose(), "[hidden]");
            let reason = reason.chars().take(MAX_REASON_CHARS).collect();
            Err(KeystoneError::Refused(reason))
        }
        _ => Err(UpstreamError::unexpected(&reply.head).into()),
    }
}

fn reason(reply: &Reply) -> Option<String> {
    if reply.head.headers.contains_key("openstack-auth-receipt") {
        return Some("The account has rules for multi-factor authentication.".into());
    }
    let message = error_message(reply)?;
    // The message for a malformed request quotes the secret, in escapes that no search would find.
    if reply.head.status == 400 {
        return Some("A name or the secret has a format that Keystone does not accept.".into());
    }
    Some(message)
}

fn login_body(credentials: &Credentials) -> Value {
    let secret = credentials.secret.expose();
    match &credentials.method {
        LoginMethod::Password { user, scope } => {
            let mut user = reference(user);
            user["password"] = secret.into();
            let scope = match scope {
                Scope::Project(project) => json!({"project": reference(project)}),
                Scope::System => json!({"system": {"all": true}}),
            };
            json!({"auth": {
                "identity": {"methods": ["password"], "password": {"user": user}},
                "scope": scope,
            }})
        }
        LoginMethod::Application { id } => json!({"auth": {"identity": {
            "methods": ["application_credential"],
            "application_credential": {"id": id, "secret": secret},
        }}}),
    }
}

fn reference(to: &Reference) -> Value {
    match to {
        Reference::Id(id) => json!({"id": id}),
        Reference::Name(name, Domain::Id(id)) => json!({"name": name, "domain": {"id": id}}),
        Reference::Name(name, Domain::Name(of)) => json!({"name": name, "domain": {"name": of}}),
    }
}
