//! Checks that each of `keystone.urls` leads to a healthy Keystone.

use std::sync::Arc;

use http::HeaderValue;
use http::header::DATE;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::{SignedDuration, Timestamp};
use tokio::time::timeout;

use super::Checklist;
use crate::config;
use crate::keystone::{AnsweredBy, HEALTH_PATH_IGNORED, KeystoneClient, Validation, validate};
use crate::request::token::Token;
use crate::upstream::{Backend, Reply, UpstreamError, resolve};

const MAX_CLOCK_DIFFERENCE: SignedDuration = SignedDuration::from_secs(60);

/// Checks every backend, and returns those that work.
pub async fn check(client: &KeystoneClient, checklist: &mut Checklist) -> Vec<Arc<Backend>> {
    let mut working = Vec::new();
    for endpoint in &client.config.urls {
        let addresses = resolve(endpoint).await.unwrap_or_else(|error| {
            checklist.error(format!(
                "{endpoint}: cannot resolve the host name: {error}. Fix keystone.urls or DNS."
            ));
            Vec::new()
        });
        let mut outcomes = Vec::new();
        for address in addresses {
            let backend = Backend::new(endpoint, address);
            outcomes.push((try_backend(client, &backend, checklist).await, backend));
        }
        let any_works = outcomes.iter().any(|(outcome, _)| outcome.is_ok());
        for (outcome, backend) in outcomes {
            let subject = format!("{endpoint} at {}", backend.address);
            match outcome {
                Ok(()) => {
                    checklist.ok(format!("{subject} is a Keystone, and healthy"));
                    working.push(backend);
                }
                // Often a name's IPv6 address, for a Keystone that listens on IPv4.
                Err(problem) if any_works => checklist.warning(format!("{subject}: {problem}")),
                Err(problem) => checklist.error(format!("{subject}: {problem}")),
            }
        }
    }
    working
}

async fn try_backend(
    client: &KeystoneClient,
    backend: &Arc<Backend>,
    checklist: &mut Checklist,
) -> Result<(), String> {
    let KeystoneClient { config, upstream } = client;
    let version = with_timeout(config, client.probe_version(backend)).await;
    compare_clocks(&version.map_err(|error| with_remedy(&error))?, checklist);

    let versions = with_timeout(config, client.list_versions(backend)).await;
    let versions = versions.map_err(|error| with_remedy(&error))?;
    if let Some(other) = versions
        .iter()
        .find(|id| id.split('.').next() != Some("v3"))
    {
        return Err(format!(
            "it also serves the API version {other:?}, as Keystone's rewrite in Rust does. Only the Python Keystone, with v3 alone, is supported."
        ));
    }

    match client.check_health(backend).await.map(|pass| pass.by) {
        Ok(AnsweredBy::HealthPath) => {}
        Ok(AnsweredBy::VersionOnly) => return Err(format!("{HEALTH_PATH_IGNORED}.")),
        Err(error) => {
            return Err(format!(
                "its health check fails, so it would get no traffic: {error}. Check whether it is being drained, or set keystone.health_path."
            ));
        }
    }

    let invalid_token = Token::new(HeaderValue::from_static("trustgate-check"));
    upstream.backends.replace(vec![backend.clone()]);
    match with_timeout(config, validate(upstream, &invalid_token, &invalid_token)).await {
        Ok(Validation::AuthTokenInvalid) => Ok(()),
        Err(error @ (UpstreamError::Timeout | UpstreamError::Status(500..))) => {
            Err(with_remedy(&error))
        }
        _ => Err(
            "an invalid test token did not get Keystone's 401. Any proxy in front of Keystone must pass GET /v3/auth/tokens and its errors through unchanged."
                .into(),
        ),
    }
}

/// The gateway compares a token's expiry with its own clock.
fn compare_clocks(reply: &Reply, checklist: &mut Checklist) {
    let date = reply.head.headers.get(DATE);
    let Some(theirs) = date.and_then(|date| DateTimeParser::new().parse_timestamp(date).ok())
    else {
        return;
    };
    let difference = Timestamp::now().duration_since(theirs);
    if difference.abs() > MAX_CLOCK_DIFFERENCE {
        let (direction, effect) = if difference.is_positive() {
            ("ahead of", "early, or are not cached at all")
        } else {
            ("behind", "late")
        };
        checklist.warning(format!(
            "this host's clock is {} seconds {direction} that of {}, so tokens leave the cache \
             {effect}. Synchronize both clocks.",
            difference.as_secs().abs(),
            reply.backend.name
        ));
    }
}

/// Runs `call` with the timeout that it would have in the server.
pub async fn with_timeout<T, E: From<UpstreamError>>(
    config: &config::Keystone,
    call: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let outcome = timeout(config.introspection_timeout, call).await;
    outcome.unwrap_or(Err(UpstreamError::Timeout.into()))
}

/// Describes `error`, followed by its most likely remedy.
pub fn with_remedy(error: &UpstreamError) -> String {
    let remedy = match error {
        UpstreamError::Tls { remedy, .. } => remedy,
        UpstreamError::Connect(_) => {
            "Start Keystone, open the firewall, or correct the port in keystone.urls."
        }
        UpstreamError::Loop => "Name Keystone's own addresses there, and not the load balancer's.",
        UpstreamError::Timeout => {
            "See Keystone's own log, or raise keystone.introspection_timeout."
        }
        UpstreamError::Interrupted => {
            "If that port uses TLS, use https:// in keystone.urls. Otherwise see Keystone's own log."
        }
        UpstreamError::NotKeystone(421) => {
            "Set keystone.tls_server_name to the name of Keystone's virtual host."
        }
        UpstreamError::NotKeystone(401 | 403) => {
            "A server in front of Keystone denies the gateway access. Allow the gateway's address there."
        }
        UpstreamError::NotKeystone(_) | UpstreamError::Unreadable | UpstreamError::TooLarge => {
            "Check the URL's scheme, port and prefix in keystone.urls: /v3 under it must give \
             Keystone's version document."
        }
        _ => "See Keystone's own log.",
    };
    format!("{error}. {remedy}")
}
