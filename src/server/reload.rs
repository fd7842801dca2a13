//! Reloads the config file on SIGHUP, and looks at the TLS files in between.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::time::timeout;

use super::renewal::Renewal;
use crate::config::{Config, ConfigError, Source};
use crate::gate::Gate;
use crate::keystone::ServiceAccount;
use crate::telemetry::METRICS;

const LOOK_INTERVAL: Duration = Duration::from_secs(5);

pub struct Reloader {
    pub source: Source,
    /// The config that the gateway started with, and the TLS files of the last reload.
    pub running: Config,
    pub gate: Arc<Gate>,
    pub account: Option<Arc<ServiceAccount>>,
    pub renewal: Renewal,
}

impl Reloader {
    pub async fn run(mut self, mut hangup: Signal) -> Option<()> {
        let mut is_signalled = false;
        loop {
            let step = move || {
                if is_signalled {
                    report(self.reload());
                }
                self.renewal.look(&self.running);
                self
            };
            self = tokio::task::spawn_blocking(step).await.ok()?;
            is_signalled = timeout(LOOK_INTERVAL, hangup.recv()).await.is_ok();
        }
    }

    /// Applies all of the reloadable settings, or none.
    fn reload(&mut self) -> Result<(), ConfigError> {
        let (file, mut next) = (self.source.load()?, self.running.clone());
        next.keystone.ca_file.clone_from(&file.keystone.ca_file);
        if next.server.tls.is_some() && file.server.tls.is_some() {
            next.server.tls.clone_from(&file.server.tls);
        }
        (self.renewal.switch_to(&next)).map_err(|error| error.in_file(&self.source))?;
        self.running = next;
        if let (Some(account), Some(credentials)) = (&self.account, &file.credentials) {
            account.set_credentials(credentials.clone());
        }
        for section in unapplied(&self.running, &file) {
            tracing::warn!(section, "a change in this section needs a restart");
        }
        self.gate.set_policy(file.policy);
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

fn unapplied(running: &Config, file: &Config) -> impl Iterator<Item = &'static str> {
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
