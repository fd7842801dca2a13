//! `trustgate check`: tries each setting for real, and says how to mend what fails.

mod account;
mod backends;
mod certificate;
mod listeners;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use crate::config::{Config, ConfigError, Source};
use crate::keystone::HealthCheck;
use crate::upstream::Client;

/// Prints one line for each finding, and tells whether none was an error.
pub fn run(source: &Source, token_file: Option<&Path>) -> bool {
    let mut report = Report::default();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    match (source.load(), runtime) {
        (Ok(config), Ok(runtime)) => {
            if let Err(error) = runtime.block_on(check_all(&config, token_file, &mut report)) {
                report.error(error.in_file(source));
            }
            runtime.shutdown_background();
        }
        (Err(error), _) => report.error(error),
        (_, Err(error)) => report.error(error),
    }
    !report.has_errors
}

async fn check_all(
    config: &Config,
    token_file: Option<&Path>,
    report: &mut Report,
) -> Result<(), ConfigError> {
    let health = HealthCheck {
        client: Arc::new(Client::new(&config.keystone)?),
        config: config.keystone.clone(),
    };
    report.ok("the configuration is valid");
    listeners::check(&config.server, report);
    if let Some(files) = &config.server.tls {
        certificate::check(files, report);
    }
    let working = backends::check(&health, report).await;
    match &config.credentials {
        Some(credentials) if !working.is_empty() => {
            account::check(&health, credentials, &working, token_file, report).await;
        }
        Some(_) => report.warning("the service account was not tried, as no backend answers"),
        None => report.warning(
            "no service account is set, so trust tokens with impersonation will get 403 for a \
             list. Add [keystone.auth] to serve them.",
        ),
    }
    Ok(())
}

#[derive(Default)]
struct Report {
    has_errors: bool,
}

impl Report {
    fn ok(&mut self, finding: impl Display) {
        print("ok", finding);
    }

    fn warning(&mut self, finding: impl Display) {
        print("warning", finding);
    }

    fn error(&mut self, finding: impl Display) {
        self.has_errors = true;
        print("error", finding);
    }
}

fn print(level: &str, finding: impl Display) {
    // A finding can quote Keystone.
    let finding = finding.to_string().replace(char::is_control, " ");
    // With the output closed, the exit status still tells.
    let _ = writeln!(io::stdout(), "{level}: {finding}");
}
