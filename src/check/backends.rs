//! Checks that each of `keystone.urls` leads to a healthy Keystone.

use std::sync::Arc;

use http::header::DATE;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::{SignedDuration, Timestamp};
use nix::unistd::{Gid, Group, Uid, User};
use tokio::time::timeout;

use super::{Checklist, errors};
use crate::config;
use crate::keystone::{AnsweredBy, HEALTH_PATH_IGNORED, KeystoneClient};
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
            let subject = match endpoint.socket {
                Some(_) => endpoint.to_string(),
                None => format!("{endpoint} at {}", backend.address),
            };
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
    let config = &client.config;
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

    errors::check_without_account(client, backend).await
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
        UpstreamError::SocketForbidden => &format!(
            "This check runs as {}. Run it as the gateway's user, and give that user's group access \
             to the socket and its directory.",
            own_user_and_group()
        ),
        UpstreamError::Redirect { .. } => {
            "If the web server wants https or another host name, set X-Forwarded-Proto or Host \
             under [keystone.headers]. Otherwise correct keystone.urls."
        }
        UpstreamError::Tls { remedy, .. } => remedy,
        UpstreamError::Connect(_) => "Start Keystone, open the firewall, or correct keystone.urls.",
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
             Keystone's version document. If Keystone is served under a virtual host, set Host under \
             [keystone.headers]."
        }
        _ => "See Keystone's own log.",
    };
    format!("{error}. {remedy}")
}

fn own_user_and_group() -> String {
    let (user, group) = (Uid::effective(), Gid::effective());
    let user_name = User::from_uid(user).ok().flatten().map(|it| it.name);
    let group_name = Group::from_gid(group).ok().flatten().map(|it| it.name);
    format!(
        "the user {} and the group {}",
        user_name.unwrap_or(user.to_string()),
        group_name.unwrap_or(group.to_string())
    )
}

/// Warns of a `tls_server_name` that no URL uses.
pub fn check_server_name(config: &config::Keystone, checklist: &mut Checklist) {
    if config.tls_server_name.is_some() && !config.urls.iter().any(|url| url.is_tls) {
        checklist.warning(
            "keystone.tls_server_name: it has no effect, because no URL uses https. To reach a \
             virtual host, set Host under [keystone.headers].",
        );
    }
}
