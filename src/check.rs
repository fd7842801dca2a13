//! The `trustgate check` command, which tests each setting against the real system and suggests a
//! remedy for each problem.

mod account;
mod audit_file;
mod backends;
mod certificate;
mod checklist;
mod endpoints;
mod errors;
mod exemptions;
mod listeners;
mod rules;
mod temporary;

use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::{Config, ConfigError, ConfigSource};
use crate::connections::Certificate;
use crate::keystone::KeystoneClient;
use checklist::Checklist;

#[derive(clap::Args)]
pub struct Options {
    /// Test that the service account can validate the token in this file, which must be another user's
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Also check that each identity endpoint in the catalog leads through a trustgate. Without a service account, this logs in with the OS_* variables
    #[arg(long)]
    endpoints: bool,
    /// Only read the config file and the files that it names, without contacting Keystone
    #[arg(long, conflicts_with_all = ["token_file", "endpoints"])]
    offline: bool,
}

/// Prints one line for each finding, and fails if any is an error.
pub fn run(source: &ConfigSource, options: &Options) -> ExitCode {
    let mut checklist = Checklist::default();
    if let Err(error) = load_and_check(source, options, &mut checklist) {
        checklist.error(error);
    }
    checklist.exit_code()
}

fn load_and_check(
    source: &ConfigSource,
    options: &Options,
    checklist: &mut Checklist,
) -> Result<(), Box<dyn std::error::Error>> {
    if source.is_empty() {
        return Err("there is nothing to check. Pass --config FILE, or --keystone URL.".into());
    }
    let config = source.load()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(check_all(&config, options, checklist));
    // A lookup of a host name may still be blocking its thread.
    runtime.shutdown_background();
    Ok(outcome.map_err(|error| error.in_file(source))?)
}

async fn check_all(
    config: &Config,
    options: &Options,
    checklist: &mut Checklist,
) -> Result<(), ConfigError> {
    let client = KeystoneClient::standalone(&config.keystone)?;
    checklist.ok("the configuration is valid");
    backends::check_server_name(&config.keystone, checklist);
    listeners::check_for_loop(config, checklist);
    rules::check(&config.policy, checklist);
    temporary::check(&config.policy, checklist);
    if config.audit_file().is_none() {
        audit_file::note_absence(&config.policy, checklist);
    }
    if options.offline {
        temporary::warn_of_names(&config.policy, |_| true, checklist);
        if let Some(files) = &config.server.tls {
            Certificate::load(files)?;
        }
        return Ok(());
    }

    listeners::check(&config.server, checklist);
    if let Some(path) = config.audit_file() {
        audit_file::check(path, checklist);
    }
    if let Some(files) = &config.server.tls {
        certificate::check(files, checklist);
    }
    let working = backends::check(&client, checklist).await;

    let mut token = None;
    match &config.credentials {
        None => account::warn_of_absence(&config.policy, checklist),
        Some(_) if working.is_empty() => {
            checklist.warning("the service account was not tried, because no backend answers");
        }
        Some(credentials) => {
            let token_file = options.token_file.as_deref();
            token = account::check(&client, credentials, &working, token_file, checklist).await;
        }
    }

    client.upstream.backends.replace(working);
    exemptions::check(&config.policy, &client.upstream, token.as_ref(), checklist).await;
    if options.endpoints {
        match token {
            Some(token) => endpoints::check(&client, &token, checklist).await,
            None if config.credentials.is_some() => checklist.error(
                "--endpoints: the catalog is read with the service account. Correct [keystone.auth].",
            ),
            None => endpoints::check_as_user(&client, checklist).await,
        }
    }
    Ok(())
}
