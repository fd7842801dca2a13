//! Logs the service account in.

use http::Method;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use serde_json::{Value, json};

use super::call::{keystones_error, own_request};
use super::{Failure, HealthCheck, TokenDetails};
use crate::config::{Credentials, Domain, Endpoint, InDomain, Way};
use crate::request::token::Token;
use crate::upstream::{Call, Fault, Reply, as_it_is};

const MAX_REASON_CHARS: usize = 300;

/// Keystone counts each try towards a lock-out, so there is one. All new tokens may be waiting for
/// it, so it avoids a backend that has hung since its last check.
pub async fn log_in(
    health: &HealthCheck,
    credentials: &Credentials,
) -> Result<(Token, TokenDetails), Failure> {
    let body = login_body(credentials).to_string();
    let head = |endpoint: &Endpoint| {
        let mut head = own_request(Method::POST, endpoint, "/v3/auth/tokens?nocatalog")?;
        head.insert_header(CONTENT_TYPE, "application/json")?;
        head.insert_header(CONTENT_LENGTH, body.len())?;
        Ok(head)
    };
    let avoided = &health.laggards().await;
    let call = Call {
        body: body.as_bytes(),
        avoided,
        ..Call::default()
    };
    let reply = health.client.send(call, head, as_it_is, &mut None).await?;
    match (reply.head.status.as_u16(), reason(&reply)) {
        (201, _) => Token::subject(&reply.head.headers)
            .zip(TokenDetails::parse(&reply.body))
            .ok_or(Fault::Unreadable.into()),
        (400..=404, Some(reason)) => {
            let reason = reason.replace(credentials.secret.expose(), "[hidden]");
            let reason = reason.chars().take(MAX_REASON_CHARS).collect();
            Err(Failure::Refused(reason))
        }
        (status, _) => Err(Fault::unexpected(status).into()),
    }
}

fn reason(reply: &Reply) -> Option<String> {
    if reply.head.headers.contains_key("openstack-auth-receipt") {
        return Some("The account has rules for multi-factor authentication.".into());
    }
    // Its message for a malformed request quotes that, in escapes that no search would find.
    let is_malformed = reply.head.status == 400;
    keystones_error(reply).map(|message| match message {
        _ if is_malformed => "A name or the secret has a form that Keystone does not take.".into(),
        message => message,
    })
}

fn login_body(credentials: &Credentials) -> Value {
    let secret = credentials.secret.expose();
    match &credentials.way {
        Way::Password { user, project } => {
            let mut user = reference(user);
            user["password"] = secret.into();
            json!({"auth": {
                "identity": {"methods": ["password"], "password": {"user": user}},
                "scope": {"project": reference(project)},
            }})
        }
        Way::Application { id } => json!({"auth": {"identity": {
            "methods": ["application_credential"],
            "application_credential": {"id": id, "secret": secret},
        }}}),
    }
}

fn reference(to: &InDomain) -> Value {
    match to {
        InDomain::Id(id) => json!({"id": id}),
        InDomain::Name(name, Domain::Id(id)) => json!({"name": name, "domain": {"id": id}}),
        InDomain::Name(name, Domain::Name(of)) => json!({"name": name, "domain": {"name": of}}),
    }
}
