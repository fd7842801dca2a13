//! Keeps the gateway's own token fresh.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{Method, StatusCode};
use serde_json::json;
use tokio::sync::Mutex;

use super::client::Call;
use super::transport::own_request;
use super::{Client, Fault, MAX_TOKEN_REPLY_BYTES, TokenDetails};
use crate::config::{Credentials, Endpoint};
use crate::request::token::Token;

/// For a reply that doesn't say. A token that ends sooner costs one refused call.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(300);
const RENEW_AT_SHARE_OF_LIFETIME: f64 = 0.8;

pub struct ServiceAccount {
    credentials: Credentials,
    /// Held during a log-in, so that there is one at a time.
    state: Mutex<State>,
    finished_logins: AtomicU64,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    last_failure: Option<Fault>,
}

struct Session {
    token: Token,
    started: Instant,
    lifetime: Duration,
}

impl Session {
    fn is_within(&self, share_of_lifetime: f64) -> bool {
        self.started.elapsed() < self.lifetime.mul_f64(share_of_lifetime)
    }
}

impl ServiceAccount {
    pub fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            state: Mutex::default(),
            finished_logins: AtomicU64::new(0),
        }
    }

    /// The current token, after a log-in if one is due. `rejected` is one that Keystone refused.
    pub async fn token(&self, client: &Client, rejected: Option<&Token>) -> Result<Token, Fault> {
        let logins_before = self.finished_logins.load(Ordering::Relaxed);
        let mut state = self.state.lock().await;
        // Those who waited for a log-in share its outcome, so a wrong password is tried once.
        let has_waited = self.finished_logins.load(Ordering::Relaxed) != logins_before;
        let shares_failure = has_waited && state.last_failure.is_some();

        state
            .session
            .take_if(|session| Some(&session.token) == rejected);
        let is_fresh = |session: &Session| session.is_within(RENEW_AT_SHARE_OF_LIFETIME);
        if !state.session.as_ref().is_some_and(is_fresh) && !shares_failure {
            let started = Instant::now();
            match log_in(client, &self.credentials).await {
                Ok((token, details)) => {
                    let lifetime = details.lifetime.filter(|lifetime| !lifetime.is_zero());
                    let lifetime = lifetime.unwrap_or(ASSUMED_LIFETIME);
                    *state = State {
                        session: Some(Session {
                            token,
                            started,
                            lifetime,
                        }),
                        last_failure: None,
                    };
                }
                Err(fault) => state.last_failure = Some(fault),
            }
            self.finished_logins.fetch_add(1, Ordering::Relaxed);
        }

        // After a failed renewal the old token serves until it expires.
        match (&state.session, &state.last_failure) {
            (Some(session), _) if session.is_within(1.0) => Ok(session.token.clone()),
            (_, failure) => Err(Fault::Login(Box::new(
                failure.clone().unwrap_or(Fault::Timeout),
            ))),
        }
    }
}

pub async fn log_in(
    client: &Client,
    credentials: &Credentials,
) -> Result<(Token, TokenDetails), Fault> {
    let body = login_body(credentials).to_string();
    let head = |endpoint: &Endpoint| {
        let mut head = own_request(Method::POST, endpoint, "/v3/auth/tokens?nocatalog")?;
        head.insert_header(CONTENT_TYPE, "application/json")?;
        head.insert_header(CONTENT_LENGTH, body.len())?;
        Ok(head)
    };
    let reply = client
        .send(Call::own(Some(body.as_bytes())), head, &mut None)
        .await?;
    let reply = reply.collect(MAX_TOKEN_REPLY_BYTES, None).await?;
    if reply.head.status != StatusCode::CREATED {
        return Err(Fault::Status(reply.head.status.as_u16()));
    }
    Token::subject(&reply.head.headers)
        .zip(TokenDetails::parse(&reply.body))
        .ok_or(Fault::Unreadable)
}

fn login_body(credentials: &Credentials) -> serde_json::Value {
    match credentials {
        Credentials::Password {
            username,
            password,
            user_domain_name,
            project_name,
            project_domain_name,
        } => {
            let domain = |name| json!({"name": name});
            let user = json!({
                "name": username,
                "domain": domain(user_domain_name),
                "password": password.expose(),
            });
            json!({"auth": {
                "identity": {"methods": ["password"], "password": {"user": user}},
                "scope": {"project": {"name": project_name, "domain": domain(project_domain_name)}},
            }})
        }
        Credentials::Application { id, secret } => json!({"auth": {"identity": {
            "methods": ["application_credential"],
            "application_credential": {"id": id, "secret": secret.expose()},
        }}}),
    }
}
