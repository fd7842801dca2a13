//! Hot reloading of the certificate, its key and `ca_file`. The files are read in full each time,
//! so it does not matter how they were replaced.

use std::sync::Arc;

use crate::config::{Config, ConfigError};
use crate::connections::Certificate;
use crate::telemetry::METRICS;
use crate::upstream::Upstream;

/// Replaces the TLS configuration when its files change.
pub struct TlsReloader {
    certificate: Option<Arc<Certificate>>,
    upstream: Arc<Upstream>,
    listener_files: FileStatus,
    ca_file: FileStatus,
}

/// Reports to the log and the metrics whether a group of files is usable.
struct FileStatus {
    /// The files' key in the config.
    key: &'static str,
    /// The last error that was logged, so that it is not repeated at every poll.
    last_problem: Option<String>,
}

impl TlsReloader {
    pub fn new(certificate: Option<Arc<Certificate>>, upstream: Arc<Upstream>) -> Self {
        Self {
            certificate,
            upstream,
            listener_files: FileStatus::new("server.tls"),
            ca_file: FileStatus::new("keystone.ca_file"),
        }
    }

    /// Loads the files that a reloaded config names. If any is unusable, none is applied.
    pub fn apply(&self, config: &Config) -> Result<(), ConfigError> {
        let newer = config
            .server
            .tls
            .as_ref()
            .map(Certificate::load)
            .transpose()?;
        self.upstream.transport.set_roots(config.keystone.roots()?);
        if let Some(current) = &self.certificate
            && let Some(newer) = newer
        {
            current.replace_with(newer);
        }
        Ok(())
    }

    /// Reads the files again, and applies those that have changed.
    pub fn poll(&mut self, config: &Config) {
        if let Some(current) = &self.certificate
            && let Some(files) = &config.server.tls
        {
            let has_changed = Certificate::load(files).map(|newer| current.replace_with(newer));
            self.listener_files.report(has_changed);
        }
        if config.keystone.ca_file.is_some() {
            let roots = config.keystone.roots();
            let has_changed = roots.map(|roots| self.upstream.transport.set_roots(roots));
            self.ca_file.report(has_changed);
        }
    }
}

impl FileStatus {
    fn new(key: &'static str) -> Self {
        Self {
            key,
            last_problem: None,
        }
    }

    fn report(&mut self, has_changed: Result<bool, ConfigError>) {
        let files = self.key;
        let usable = METRICS.tls_files_usable.with_label_values(&[files]);
        usable.set(has_changed.is_ok().into());
        match has_changed {
            Ok(has_changed) => {
                if has_changed {
                    tracing::info!(files, "changed TLS files are in use");
                }
                self.last_problem = None;
            }
            Err(error) => {
                let detail = Some(error.to_string());
                if detail != self.last_problem {
                    tracing::error!(
                        files,
                        detail,
                        "unusable TLS files; the old ones stay in use"
                    );
                }
                self.last_problem = detail;
            }
        }
    }
}
