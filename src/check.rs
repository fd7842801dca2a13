//! `trustgate check`: tries each setting for real, and says how to mend what fails.

mod account;
mod backends;
mod certificate;
mod listeners;
mod rules;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use crate::config::{Config, ConfigError, Source};
use crate::keystone::HealthCheck;
use crate::server::tls::Certificate;
use crate::text::printable;
use crate::upstream::Client;

#[derive(clap::Args)]
pub struct Options {
    /// A file with another user's token, to prove that the service account can validate it
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Only read the config and the files that it names, as a reload does
    #[arg(long, conflicts_with = "token_file")]
    offline: bool,
}

/// Prints one line for each finding, and tells whether none was an error.
pub fn run(source: &Source, options: &Options) -> bool {
    let mut report = Report::default();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    match (source.load(), runtime) {
        (Ok(config), Ok(runtime)) => {
            if let Err(error) = runtime.block_on(check_all(&config, options, &mut report)) {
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
    options: &Options,
    report: &mut Report,
) -> Result<(), ConfigError> {
    let health = HealthCheck {
        client: Arc::new(Client::new(&config.keystone, 0)?),
        config: config.keystone.clone(),
    };
    report.ok("the configuration is valid");
    rules::check(&config.policy, report);
    if options.offline {
        return (config.server.tls.iter()).try_for_each(|files| Certificate::load(files).map(drop));
    }
    listeners::check(&config.server, report);
    if let Some(files) = &config.server.tls {
        certificate::check(files, report);
    }
    let working = backends::check(&health, report).await;
    let mut token = None;
    match &config.credentials {
        Some(credentials) if !working.is_empty() => {
            token = account::check(
                &health,
                credentials,
                &working,
                options.token_file.as_deref(),
                report,
            )
            .await;
        }
        Some(_) => report.warning("the service account was not tried, as no backend answers"),
        None => report.warning(
            "no service account is set, so trust tokens with impersonation will get 403 for a \
             list. Add [keystone.auth] to serve them.",
        ),
    }
    health.client.backends.replace(working);
    let account = token.as_ref().map(|token| (&*health.client, token));
    rules::check_exemptions(&config.policy, account, report).await;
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
    let finding = printable(&finding);
    // With the output closed, the exit status still tells.
    let _ = writeln!(io::stdout(), "{level}: {finding}");
}
