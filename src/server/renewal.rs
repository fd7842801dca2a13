//! Takes up a changed certificate, key or `ca_file`. The files are read anew each time, so it does
//! not matter how they were replaced.

use std::sync::Arc;

use super::tls::Certificate;
use crate::config::{Config, ConfigError};
use crate::telemetry::METRICS;
use crate::upstream::Client;

pub struct Renewal {
    certificate: Option<Arc<Certificate>>,
    keystone: Arc<Client>,
    /// The last that were logged, for the listener's files and for `ca_file`.
    problems: [Option<String>; 2],
}

impl Renewal {
    pub fn new(certificate: Option<Arc<Certificate>>, keystone: Arc<Client>) -> Self {
        Self {
            certificate,
            keystone,
            problems: Default::default(),
        }
    }

    /// Takes up the files that a new config names: all of them, or none.
    pub fn switch_to(&self, config: &Config) -> Result<(), ConfigError> {
        let certificate = config.server.tls.as_ref().map(Certificate::load);
        let certificate = certificate.transpose()?;
        self.keystone.transport.trust(config.keystone.roots()?);
        if let (Some(current), Some(newer)) = (&self.certificate, certificate) {
            current.replace_with(newer);
        }
        Ok(())
    }

    pub fn look(&mut self, config: &Config) {
        let [pair_problem, ca_problem] = &mut self.problems;
        if let (Some(current), Some(files)) = (&self.certificate, &config.server.tls) {
            let outcome = Certificate::load(files).map(|newer| current.replace_with(newer));
            report("server.tls", outcome, pair_problem);
        }
        if config.keystone.ca_file.is_some() {
            let outcome =
                (config.keystone.roots()).map(|roots| self.keystone.transport.trust(roots));
            report("keystone.ca_file", outcome, ca_problem);
        }
    }
}

/// A good outcome tells whether anything has changed.
fn report(files: &'static str, outcome: Result<bool, ConfigError>, logged: &mut Option<String>) {
    let usable = METRICS.tls_files_usable.with_label_values(&[files]);
    usable.set(outcome.is_ok().into());
    let problem = outcome.as_ref().err().map(ToString::to_string);
    if outcome.is_ok_and(|is_new| is_new) {
        tracing::info!(files, "changed TLS files are in use");
    } else if problem.is_some() && problem != *logged {
        tracing::error!(
            files,
            detail = problem,
            "unusable TLS files; the old ones stay in use"
        );
    }
    *logged = problem;
}
