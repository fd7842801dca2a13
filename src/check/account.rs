//! Checks that the service account can log in and do its job.

use std::path::Path;
use std::sync::Arc;

use http::HeaderValue;
use tokio::time::timeout;

use super::Report;
use crate::caller::{Identity, Role};
use crate::config::{Config, Credentials, Secret};
use crate::keystone::{Client, Fault, Introspector, Unidentified, log_in};
use crate::request::token::Token;

const GRANT: &str =
    "Grant it the service role: openstack role add --user USER --project PROJECT service";

pub async fn check(
    config: &Config,
    credentials: &Credentials,
    client: Arc<Client>,
    token_file: Option<&Path>,
    report: &mut Report,
) {
    client.backends.resolve().await;
    let login = timeout(
        config.keystone.introspection_timeout,
        log_in(&client, credentials),
    )
    .await;
    let account = match login.unwrap_or(Err(Fault::Timeout)) {
        Ok((_, details)) => details.identity,
        Err(Fault::Status(400 | 401 | 404)) => {
            return report.error(
                "keystone.auth: Keystone refused the credentials. Check the names and the secret, \
                 and that the account is enabled and has a role on the project.",
            );
        }
        Err(fault) => {
            return report.error(format!(
                "keystone.auth: cannot log in: {fault}. See Keystone's own log."
            ));
        }
    };
    report.ok(format!(
        "the service account logs in as user {}",
        account.user_id.escape_debug()
    ));

    let outcome = match token_file {
        Some(file) => try_token(file, &account, &Introspector::new(config, client)).await,
        None => judge_roles(&account),
    };
    match outcome {
        Ok(finding) => report.ok(finding),
        Err(finding) => report.error(finding),
    }
}

/// Keystone answers 404 for a made-up token before it asks its policy, so without a real token
/// the roles are all there is to go by.
fn judge_roles(account: &Identity) -> Result<&'static str, String> {
    if account.has_any_role(&["service", "admin"].map(|name| Role::from(name.to_owned()))) {
        return Ok("its roles let it validate other users' tokens under Keystone's default policy");
    }
    Err(format!(
        "keystone.auth: the service account cannot validate other users' tokens under Keystone's \
         default policy. {GRANT}. If your policy differs, prove it with --token-file."
    ))
}

async fn try_token(
    file: &Path,
    account: &Identity,
    introspector: &Introspector,
) -> Result<&'static str, String> {
    let text = Secret::read(file).map_err(|problem| format!("--token-file: {problem}"))?;
    let token = HeaderValue::from_str(text.expose())
        .or(Err("--token-file: expected one token on one line"))?;
    match introspector.introspect(&Token::new(token)).await {
        Ok(subject) if subject.user_id != account.user_id => {
            Ok("it validates another user's token")
        }
        Ok(_) => Err(
            "--token-file: that is the service account's own token. Give another user's.".into(),
        ),
        Err(Unidentified::Failed(Fault::AccountRefused(_))) => Err(format!(
            "keystone.auth: the service account cannot validate other users' tokens. {GRANT}"
        )),
        Err(Unidentified::Failed(fault)) => Err(format!("cannot validate the token: {fault}")),
        Err(_) => Err("--token-file: Keystone calls the token invalid. Issue a new one.".into()),
    }
}
