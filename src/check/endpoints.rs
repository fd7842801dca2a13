//! `--endpoints`: checks that each identity endpoint in the catalog leads through a gateway. Clients
//! follow the catalog, so one that does not is a way round every rule.

use std::net::SocketAddr;

use http::Method;
use serde::Deserialize;

use super::Findings;
use super::backends::in_time;
use crate::config::{self, Endpoint};
use crate::keystone::{HealthChecker, build_request, fetch};
use crate::request::probe;
use crate::request::target::Target;
use crate::request::token::Token;
use crate::upstream::{Backend, Reuse, SendOptions, Transport, UpstreamError, resolve};

/// A balancer may have Keystone itself among its members, so it gets several turns.
const PROBES: usize = 8;
/// A proxy may send guarded paths another way than the rest. Without a token, this one shows nothing.
const GUARDED_PATH: &str = "/v3/OS-TRUST/trusts";

#[derive(Deserialize)]
struct Catalog {
    catalog: Vec<Service>,
}

#[derive(Deserialize)]
struct Service {
    #[serde(rename = "type")]
    kind: Option<String>,
    endpoints: Vec<Listed>,
}

#[derive(Deserialize)]
struct Listed {
    interface: String,
    region_id: Option<String>,
    url: String,
}

/// Where the probes to one address went.
enum Way {
    Through,
    /// So many were answered without a gateway's mark.
    Round(usize),
    Unknown(String),
}

/// `token` is the service account's. It goes to `keystone.urls` for the catalog, and nowhere else.
pub async fn check(keystone: &HealthChecker, token: Option<&Token>, findings: &mut Findings) {
    let endpoints = match identity_endpoints(keystone, token).await {
        Ok(endpoints) => endpoints,
        Err(problem) => {
            findings.error(format!("--endpoints: {problem}"));
            return;
        }
    };
    let transport = &keystone.upstream.transport;
    transport.set_roots(keystone.config.roots_with_the_systems());
    for listed in endpoints {
        let mut subject = format!("the {} endpoint", listed.interface);
        if let Some(region) = &listed.region_id {
            subject += &format!(" of {region}");
        }
        match listed.url.parse() {
            Ok(url) => check_url(&format!("{subject}, {url},"), &url, keystone, findings).await,
            // The URL is not quoted, since it may hold a password.
            Err(problem) => findings.error(format!("{subject} cannot be checked: {problem}")),
        }
    }
}

async fn identity_endpoints(
    keystone: &HealthChecker,
    token: Option<&Token>,
) -> Result<Vec<Listed>, String> {
    let token = token
        .ok_or("the catalog is read with the service account. Set or mend [keystone.auth].")?;
    let target = Target::under("/v3", ["auth", "catalog"]);
    let reply = in_time(&keystone.config, fetch(&keystone.upstream, token, &target)).await;
    let catalog =
        reply.and_then(|reply| Catalog::deserialize(reply).or(Err(UpstreamError::Unreadable)));
    let services = catalog
        .map_err(|error| format!("cannot read the catalog: {error}."))?
        .catalog;

    let mut endpoints = Vec::new();
    for service in services {
        if service.kind.as_deref() == Some("identity") {
            endpoints.extend(service.endpoints);
        }
    }
    if endpoints.is_empty() {
        return Err("the service account's catalog has no identity endpoint.".into());
    }
    Ok(endpoints)
}

async fn check_url(
    subject: &str,
    url: &Endpoint,
    keystone: &HealthChecker,
    findings: &mut Findings,
) {
    const REMEDY: &str = "Run this check where clients of that endpoint are.";
    let addresses = match resolve(url).await {
        Ok(addresses) => addresses,
        Err(error) => {
            findings.warning(format!(
                "{subject} cannot be resolved from here: {error}. {REMEDY}"
            ));
            return;
        }
    };
    for address in addresses {
        match way_to(url, address, &keystone.upstream.transport, &keystone.config).await {
            Way::Through => {
                findings.ok(format!("{subject} passes through a trustgate at {address}"))
            }
            Way::Round(count) => findings.error(format!(
                "{subject} does not pass through a trustgate at {address} ({count} of {PROBES} \
                 requests), so no rule holds there. Point it, and each member of its load \
                 balancer, at a gateway of release 0.3.0 or later."
            )),
            Way::Unknown(cause) => findings.warning(format!(
                "{subject} cannot be reached from here at {address}: {cause}. {REMEDY}"
            )),
        }
    }
}

async fn way_to(
    url: &Endpoint,
    address: SocketAddr,
    transport: &Transport,
    config: &config::Keystone,
) -> Way {
    let backend = Backend::new(url, address);
    let send_probe = async || {
        let mut head = build_request(Method::GET, url, GUARDED_PATH)?;
        head.insert_header(&probe::REQUEST_HEADER, &probe::VALUE)?;
        transport
            .send(&backend, head, SendOptions::default(), Reuse::Never)
            .await
    };

    let mut unmarked = 0;
    let mut failure = None;
    for _ in 0..PROBES {
        match in_time(config, send_probe()).await {
            Ok(reply) if reply.head.headers.contains_key(&probe::RESPONSE_HEADER) => {}
            // A proxy in front has answered by itself, which says nothing of what is behind it.
            Ok(reply) if matches!(reply.head.status.as_u16(), 300..400 | 502..=504) => {
                failure = Some(UpstreamError::Status(reply.head.status.as_u16()));
            }
            Ok(_) => unmarked += 1,
            Err(error) => {
                failure = Some(error);
                break;
            }
        }
    }
    match failure {
        _ if unmarked > 0 => Way::Round(unmarked),
        Some(error) => Way::Unknown(error.to_string()),
        None => Way::Through,
    }
}
