//! The `--endpoints` check, which verifies that each identity endpoint in the catalog leads through
//! a gateway. Clients follow the catalog, so any other endpoint bypasses every rule.

use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::Checklist;
use super::backends::with_timeout;
use crate::config::{self, Endpoint, Login};
use crate::keystone::{KeystoneClient, build_request, fetch_token, log_in};
use crate::request::probe;
use crate::request::token::Token;
use crate::upstream::{Address, Backend, Reuse, SendOptions, Transport, UpstreamError, resolve};

/// The number of probes for each address. A load balancer may have Keystone itself among its
/// members, which one probe could miss.
const PROBES: usize = 8;
/// The path to probe. A proxy may route guarded paths differently from the rest. Without a token,
/// this path discloses nothing.
const GUARDED_PATH: &str = "/v3/OS-TRUST/trusts";

#[derive(Deserialize)]
struct TokenDocument {
    catalog: Vec<Service>,
    system: Option<Value>,
}

#[derive(Deserialize)]
struct Service {
    #[serde(rename = "type")]
    kind: Option<String>,
    endpoints: Vec<CatalogEndpoint>,
}

#[derive(Deserialize)]
struct CatalogEndpoint {
    interface: String,
    region_id: Option<String>,
    url: String,
}

/// The result of probing one address.
enum ProbeResult {
    ViaGateway,
    /// This many probes were answered without passing through a gateway.
    Bypassed(usize),
    Unknown(String),
}

/// Checks every identity endpoint, as the user whom the `OS_*` variables name.
pub async fn check_as_user(keystone: &KeystoneClient, checklist: &mut Checklist) {
    match token_from_environment(keystone).await {
        Ok(token) => check(keystone, &token, checklist).await,
        Err(problem) => checklist.error(format!("--endpoints: {problem}.")),
    }
}

async fn token_from_environment(keystone: &KeystoneClient) -> Result<Token, String> {
    let login = Login::read().map_err(|problem| {
        format!(
            "to read the catalog, source an admin's openrc file or set [keystone.auth]: {problem}"
        )
    })?;
    match login {
        Login::Done(token) => Ok(token),
        Login::With(credentials) => {
            match with_timeout(&keystone.config, log_in(keystone, &credentials)).await {
                Ok(login) => Ok(login.token),
                Err(error) => Err(format!("cannot log in with the OS_* variables: {error}")),
            }
        }
    }
}

/// Checks every identity endpoint. `token` is sent only to `keystone.urls`.
pub async fn check(keystone: &KeystoneClient, token: &Token, checklist: &mut Checklist) {
    let endpoints = match identity_endpoints(keystone, token, checklist).await {
        Ok(endpoints) => endpoints,
        Err(problem) => {
            checklist.error(format!("--endpoints: {problem}"));
            return;
        }
    };
    let transport = &keystone.upstream.transport;
    transport.set_roots(keystone.config.roots_including_system());
    let mut is_any_reached = false;
    for endpoint in endpoints {
        let mut subject = format!("the {} endpoint", endpoint.interface);
        if let Some(region) = &endpoint.region_id {
            subject += &format!(" of {region}");
        }
        match endpoint.url.parse() {
            Ok(url) => {
                let subject = format!("{subject}, {url},");
                is_any_reached |= check_url(&subject, &url, keystone, checklist).await;
            }
            // The URL is not quoted, since it may hold a password.
            Err(problem) => checklist.error(format!("{subject} cannot be checked: {problem}")),
        }
    }
    if !is_any_reached {
        checklist.error("--endpoints: no endpoint could be reached, so nothing was checked.");
    }
}

async fn identity_endpoints(
    keystone: &KeystoneClient,
    token: &Token,
    checklist: &mut Checklist,
) -> Result<Vec<CatalogEndpoint>, String> {
    // `/v3/auth/catalog` would refuse a system-scoped token.
    let reply = with_timeout(&keystone.config, fetch_token(&keystone.upstream, token)).await;
    let document = reply
        .and_then(|reply| {
            TokenDocument::deserialize(&reply["token"]).or(Err(UpstreamError::Unreadable))
        })
        .map_err(|error| format!("cannot read the catalog: {error}."))?;
    if document.system.is_none() {
        checklist.warning(
            "--endpoints: this catalog may be partial, because an endpoint filter on the \
             account's project can hide endpoints. Compare it with: openstack endpoint list \
             --service identity. A system-scoped account sees all of them.",
        );
    }

    let mut endpoints = Vec::new();
    for service in document.catalog {
        if service.kind.as_deref() == Some("identity") {
            endpoints.extend(service.endpoints);
        }
    }
    if endpoints.is_empty() {
        return Err("the catalog has no identity endpoint.".into());
    }
    Ok(endpoints)
}

/// Probes each address of `url`, and returns whether any gave an answer.
async fn check_url(
    subject: &str,
    url: &Endpoint,
    keystone: &KeystoneClient,
    checklist: &mut Checklist,
) -> bool {
    const REMEDY: &str = "Run this check where clients of that endpoint are.";
    let addresses = match resolve(url).await {
        Ok(addresses) => addresses,
        Err(error) => {
            checklist.warning(format!(
                "{subject} cannot be resolved from here: {error}. {REMEDY}"
            ));
            return false;
        }
    };
    let mut is_reached = false;
    for address in addresses {
        let transport = &keystone.upstream.transport;
        let result = probe_address(url, address.clone(), transport, &keystone.config).await;
        is_reached |= !matches!(result, ProbeResult::Unknown(_));
        match result {
            ProbeResult::ViaGateway => {
                checklist.ok(format!("{subject} passes through a trustgate at {address}"))
            }
            ProbeResult::Bypassed(count) => checklist.error(format!(
                "{subject} does not pass through a trustgate at {address} ({count} of {PROBES} \
                 requests), so requests to it bypass every rule. Point it, and each member of its load \
                 balancer, at a gateway."
            )),
            ProbeResult::Unknown(cause) => checklist.warning(format!(
                "{subject} cannot be reached from here at {address}: {cause}. {REMEDY}"
            )),
        }
    }
    is_reached
}

async fn probe_address(
    url: &Endpoint,
    address: Address,
    transport: &Transport,
    config: &config::Keystone,
) -> ProbeResult {
    let backend = Backend::new(url, address);
    let send_probe = async || {
        let mut head = build_request(Method::GET, url, GUARDED_PATH)?;
        head.insert_header(&probe::REQUEST_HEADER, &probe::VALUE)?;
        transport
            .send(&backend, head, SendOptions::default(), Reuse::Never)
            .await
    };

    let mut bypassed = 0;
    let mut failure = None;
    for _ in 0..PROBES {
        match with_timeout(config, send_probe()).await {
            Ok(reply) if reply.head.headers.contains_key(&probe::RESPONSE_HEADER) => {}
            // A proxy in front has answered by itself, which says nothing of what is behind it.
            Ok(reply) if matches!(reply.head.status.as_u16(), 300..400 | 502..=504) => {
                failure = Some(UpstreamError::Status(reply.head.status.as_u16()));
            }
            Ok(_) => bypassed += 1,
            Err(error) => {
                failure = Some(error);
                break;
            }
        }
    }
    match failure {
        _ if bypassed > 0 => ProbeResult::Bypassed(bypassed),
        Some(error) => ProbeResult::Unknown(error.to_string()),
        None => ProbeResult::ViaGateway,
    }
}
