//! Reloads the policy and the certificate on SIGHUP.

use std::sync::Arc;

use tokio::signal::unix::Signal;

use super::Gateway;
use super::tls::Certificate;
use crate::config::{Config, ConfigError, Source};
use crate::telemetry::METRICS;

pub async fn on_signal(mut hangup: Signal, source: Source, gateway: Arc<Gateway>) {
    while hangup.recv().await.is_some() {
        let (source, gateway) = (source.clone(), gateway.clone());
        let reload = move || {
            let outcome = reload(&source, &gateway);
            METRICS
                .reloads
                .with_label_values(&[if outcome.is_ok() { "ok" } else { "failed" }])
                .inc();
            match outcome {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => {
                    tracing::error!(detail = %error, "reload failed; the old settings stay")
                }
            }
        };
        // Awaited, so that an older reload cannot finish after a newer one.
        let _ = tokio::task::spawn_blocking(reload).await;
    }
}

/// Applies all of the reloadable settings, or none.
fn reload(source: &Source, gateway: &Gateway) -> Result<(), ConfigError> {
    let config = source.load()?;
    let certificate = config
        .server
        .tls
        .as_ref()
        .map(Certificate::load)
        .transpose();
    let certificate = certificate.map_err(|error| error.in_file(source))?;
    if let (Some(current), Some(newer)) = (&gateway.certificate, certificate) {
        current.replace_with(newer);
    }
    gateway.proxy.gate.set_policy(config.policy.clone());
    for section in unapplied(&gateway.proxy.config, config) {
        tracing::warn!(section, "a change in this section needs a restart");
    }
    Ok(())
}

fn unapplied(running: &Config, mut file: Config) -> impl Iterator<Item = &'static str> {
    if file.server.tls.is_some() && running.server.tls.is_some() {
        file.server.tls.clone_from(&running.server.tls);
    }
    [
        ("server", file.server != running.server),
        ("keystone", file.keystone != running.keystone),
        ("keystone.auth", file.credentials != running.credentials),
        ("cache", file.cache != running.cache),
    ]
    .into_iter()
    .filter_map(|(section, differs)| differs.then_some(section))
}
