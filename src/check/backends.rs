//! Checks that each of Keystone's URLs leads to a Keystone.

use serde_json::Value;
use tokio::time::timeout;

use super::Report;
use crate::config;
use crate::keystone::{Backend, Fault, Transport, resolve};

/// Tells whether any backend answered.
pub async fn check(config: &config::Keystone, transport: &Transport, report: &mut Report) -> bool {
    let mut any_answered = false;
    for endpoint in &config.urls {
        let addresses = resolve(endpoint).await.unwrap_or_else(|error| {
            report.error(format!(
                "{endpoint}: cannot resolve the host name: {error}. Mend keystone.urls or DNS."
            ));
            Vec::new()
        });
        let mut outcomes = Vec::new();
        for address in addresses {
            let backend = Backend::new(endpoint, address, config);
            let outcome = timeout(
                config.introspection_timeout,
                ask_version(transport, &backend),
            )
            .await;
            outcomes.push((address, outcome.unwrap_or(Err(Fault::Timeout))));
        }
        let answered = outcomes.iter().any(|(_, outcome)| outcome.is_ok());
        any_answered |= answered;
        for (address, outcome) in outcomes {
            let subject = format!("{endpoint} at {address}");
            match outcome {
                Ok(()) => report.ok(format!("{subject} is a Keystone")),
                // Often a name's IPv6 address, for a Keystone that listens on IPv4.
                Err(fault) if answered => {
                    report.warning(format!("{subject}: {fault}. {}", remedy(&fault)))
                }
                Err(fault) => report.error(format!("{subject}: {fault}. {}", remedy(&fault))),
            }
        }
    }
    any_answered
}

async fn ask_version(transport: &Transport, backend: &Backend) -> Result<(), Fault> {
    let reply = transport.probe(backend, "/v3").await?;
    if !reply.head.status.is_success() {
        return Err(Fault::Status(reply.head.status.as_u16()));
    }
    let body: Value = serde_json::from_slice(&reply.body).or(Err(Fault::Unreadable))?;
    let is_keystone = body["version"]["id"]
        .as_str()
        .is_some_and(|id| id.starts_with("v3"));
    is_keystone.then_some(()).ok_or(Fault::Unreadable)
}

fn remedy(fault: &Fault) -> &'static str {
    match fault {
        Fault::Connect(cause) if cause.to_lowercase().contains("certificate") => {
            "Set keystone.ca_file to the CA that signed Keystone's certificate, and use a host \
             name that the certificate lists."
        }
        Fault::Status(500..) | Fault::Timeout => "See Keystone's own log.",
        Fault::Status(_) | Fault::Unreadable => {
            "Check the URL's scheme, port and prefix in keystone.urls: /v3 under it must give \
             Keystone's version document."
        }
        _ => "Start Keystone, open the firewall, or mend the scheme and port in keystone.urls.",
    }
}
