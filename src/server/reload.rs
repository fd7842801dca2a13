//! Reloads the policy, the certificate and the service account on SIGHUP.

use std::sync::Arc;

use tokio::signal::unix::Signal;

use super::tls::Certificate;
use crate::config::{Config, ConfigError, Source};
use crate::gate::Gate;
use crate::keystone::ServiceAccount;
use crate::telemetry::METRICS;

pub struct Reloader {
    pub source: Source,
    /// The config that the gateway started with.
    pub running: Config,
    pub gate: Arc<Gate>,
    pub account: Option<Arc<ServiceAccount>>,
    pub certificate: Option<Arc<Certificate>>,
}

impl Reloader {
    pub async fn on_signal(self: Arc<Self>, mut hangup: Signal) {
        while hangup.recv().await.is_some() {
            let this = self.clone();
            // Awaited, so that an older reload cannot finish after a newer one.
            let _ = tokio::task::spawn_blocking(move || report(this.reload())).await;
        }
    }

    /// Applies all of the reloadable settings, or none.
    fn reload(&self) -> Result<(), ConfigError> {
        let config = self.source.load()?;
        let certificate = config
            .server
            .tls
            .as_ref()
            .map(Certificate::load)
            .transpose();
        let certificate = certificate.map_err(|error| error.in_file(&self.source))?;
        if let (Some(current), Some(newer)) = (&self.certificate, certificate) {
            current.replace_with(newer);
        }
        if let (Some(account), Some(credentials)) = (&self.account, &config.credentials) {
            account.set_credentials(credentials.clone());
        }
        self.gate.set_policy(config.policy.clone());
        for section in unapplied(&self.running, config) {
            tracing::warn!(section, "a change in this section needs a restart");
        }
        Ok(())
    }
}

fn report(outcome: Result<(), ConfigError>) {
    let result = if outcome.is_ok() { "ok" } else { "failed" };
    METRICS.last_reload_successful.set(outcome.is_ok().into());
    METRICS.reloads.with_label_values(&[result]).inc();
    match outcome {
        Ok(()) => tracing::info!("reloaded"),
        Err(error) => tracing::error!(detail = %error, "reload failed; the old settings stay"),
    }
}

fn unapplied(running: &Config, mut file: Config) -> impl Iterator<Item = &'static str> {
    if file.server.tls.is_some() && running.server.tls.is_some() {
        file.server.tls.clone_from(&running.server.tls);
    }
    [
        ("server", file.server != running.server),
        ("keystone", file.keystone != running.keystone),
        (
            "keystone.auth",
            file.credentials.is_some() != running.credentials.is_some(),
        ),
        ("cors", file.cors != running.cors),
        ("cache", file.cache != running.cache),
    ]
    .into_iter()
    .filter_map(|(section, differs)| differs.then_some(section))
}
