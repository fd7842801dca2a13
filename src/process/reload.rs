//! Config reloads on SIGHUP, and polling of the TLS files between them.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::components::Components;
use super::tls_reload::TlsReloader;
use crate::config::{Config, ConfigError, ConfigSource};
use crate::keystone::ServiceAccount;
use crate::proxy::ActivePolicy;
use crate::telemetry::{Logger, METRICS};

const POLL_INTERVAL: Duration = Duration::from_secs(5);

/// The task that applies changes in the config file and the TLS files.
pub struct Reloader {
    source: ConfigSource,
    /// The config that the gateway started with, and the TLS files of the last reload.
    running: Config,
    logger: Arc<Logger>,
    active_policy: Arc<ActivePolicy>,
    account: Option<Arc<ServiceAccount>>,
    tls_reload: TlsReloader,
}

impl Reloader {
    pub fn new(source: &ConfigSource, running: &Config, components: &Components) -> Self {
        Self {
            source: source.clone(),
            running: running.clone(),
            logger: components.logger.clone(),
            active_policy: components.active_policy.clone(),
            account: components.account.clone(),
            tls_reload: TlsReloader::new(
                components.certificate.clone(),
                components.upstream.clone(),
            ),
        }
    }

    pub async fn run(mut self, mut hangup: Signal) {
        let mut is_signalled = false;
        loop {
            // Reading a file can block, so the reloader goes to another thread and comes back.
            let read_files = move || {
                if is_signalled {
                    self.logger.reopen();
                    report(self.reload());
                }
                self.tls_reload.poll(&self.running);
                self
            };
            match spawn_blocking(read_files).await {
                Ok(reloader) => self = reloader,
                Err(_) => return,
            }
            is_signalled = timeout(POLL_INTERVAL, hangup.recv()).await.is_ok();
        }
    }

    /// Applies all of the reloadable settings, or none.
    fn reload(&mut self) -> Result<(), ConfigError> {
        let file = self.source.load()?;
        let mut next = self.running.clone();
        next.keystone.ca_file.clone_from(&file.keystone.ca_file);
        if next.server.tls.is_some() && file.server.tls.is_some() {
            next.server.tls.clone_from(&file.server.tls);
        }
        self.tls_reload
            .apply(&next)
            .map_err(|error| error.in_file(&self.source))?;
        self.running = next;

        if let Some(account) = &self.account
            && let Some(credentials) = &file.credentials
        {
            account.set_credentials(credentials.clone());
        }
        warn_of_unapplied_changes(&self.running, &file);
        self.active_policy.replace(file.policy);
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

fn warn_of_unapplied_changes(running: &Config, file: &Config) {
    let account_added_or_removed = file.credentials.is_some() != running.credentials.is_some();
    for (section, differs) in [
        ("server", file.server != running.server),
        ("keystone", file.keystone != running.keystone),
        ("keystone.auth", account_added_or_removed),
        ("audit_log", file.audit_log != running.audit_log),
        ("cors", file.cors != running.cors),
        ("cache", file.cache != running.cache),
    ] {
        if differs {
            tracing::warn!(section, "a change in this section needs a restart");
        }
    }
}
