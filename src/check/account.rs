//! Checks that the service account can log in and validate tokens.

use std::path::Path;
use std::sync::Arc;

use http::HeaderValue;

use super::backends::{with_remedy, with_timeout};
use super::{Checklist, errors};
use crate::config::{self, Credentials, Secret};
use crate::keystone::{KeystoneClient, KeystoneError, Validation, log_in, validate};
use crate::policy::{Identity, Policy, Role, RuleName};
use crate::request::token::Token;
use crate::upstream::{Backend, Upstream};

const GRANT: &str =
    "Grant it the service role: openstack role add --user USER --project PROJECT service";

/// Runs the checks, and returns the account's token if the login succeeded.
pub async fn check(
    client: &KeystoneClient,
    credentials: &Credentials,
    backends: &[Arc<Backend>],
    token_file: Option<&Path>,
    checklist: &mut Checklist,
) -> Option<Token> {
    let KeystoneClient { config, upstream } = client;
    upstream.backends.replace(backends.to_vec());
    let login = match with_timeout(config, log_in(client, credentials)).await {
        Ok(login) => login,
        Err(failure) => {
            checklist.error(format!("keystone.auth: {}", login_problem(&failure)));
            return None;
        }
    };
    let token = login.token;
    let account = login.details.identity;
    checklist.ok(format!(
        "the service account logs in as user {}",
        account.user_id
    ));

    let outcome = match token_file {
        Some(file) => check_token_file(config, upstream, file, &token, &account).await,
        None => check_roles(&account),
    };
    match outcome {
        Ok(finding) => checklist.ok(finding),
        Err(finding) => checklist.error(finding),
    }

    for backend in backends {
        upstream.backends.replace(vec![backend.clone()]);
        let problem = match with_timeout(config, validate(upstream, &token, &token, None)).await {
            Ok(Validation::Valid(_)) => match errors::check_with_account(client, backend, &token).await {
                Ok(()) => continue,
                Err(problem) => problem,
            },
            Ok(Validation::AuthTokenForbidden) => {
                format!("the account may validate no token. {GRANT}")
            }
            Ok(_) => "this backend does not accept the account's token. Give all nodes the same Fernet keys. If the account uses an application credential, it must have no access rules."
                .into(),
            Err(error) => with_remedy(&error),
        };
        checklist.error(format!("keystone.auth: at {}: {problem}", backend.address));
    }
    Some(token)
}

/// Says what a gateway without a service account cannot do.
pub fn warn_of_absence(policy: &Policy, checklist: &mut Checklist) {
    checklist.warning(
        "no service account is set, so trust tokens with impersonation will get 403 for a list. \
         Add [keystone.auth] to serve them.",
    );
    if policy.is_on(RuleName::Changes) {
        checklist.warning(
            "policy.changes: without a service account, a write with such a token is recorded \
             without its caller. Add [keystone.auth].",
        );
    }
}

fn login_problem(failure: &KeystoneError) -> String {
    let remedy = match failure {
        KeystoneError::Refused(reason) if reason.contains("password is expired") => {
            "Turn off password expiry with: openstack user set --ignore-password-expiry \
             --ignore-change-password-upon-first-use USER"
        }
        KeystoneError::Refused(reason) if reason.contains("multi-factor") => {
            "Turn them off with: openstack user set --disable-multi-factor-auth USER"
        }
        // Keystone gives one message for all of these.
        KeystoneError::Refused(_) => {
            "Check the names and the secret, and that the account is enabled, is not locked and \
             has a role on the project. Each failed login counts towards an account lockout."
        }
        KeystoneError::Upstream(error) => return format!("cannot log in: {}", with_remedy(error)),
        _ => "",
    };
    format!("{failure} {remedy}")
}

/// Checks the account's roles. Keystone answers 404 for an invalid token before it applies its
/// policy, so the permission cannot be tested without a real token.
fn check_roles(account: &Identity) -> Result<&'static str, String> {
    let has_role = |name: &str| account.has_any_role(&[Role::from(name.to_owned())]);
    let is_system_reader = account.is_system_scoped && has_role("reader");
    if has_role("service") || has_role("admin") || is_system_reader {
        return Ok("its roles let it validate other users' tokens under Keystone's default policy");
    }
    Err(format!(
        "keystone.auth: the service account cannot validate other users' tokens under Keystone's \
         default policy. {GRANT}. If you have a custom policy, test it with --token-file."
    ))
}

async fn check_token_file(
    config: &config::Keystone,
    upstream: &Upstream,
    file: &Path,
    own: &Token,
    account: &Identity,
) -> Result<&'static str, String> {
    let text = Secret::read(file).map_err(|problem| format!("--token-file: {problem}"))?;
    let token = HeaderValue::from_str(text.expose().trim())
        .or(Err("--token-file: expected one token on one line"))?;
    match with_timeout(config, validate(upstream, own, &Token::new(token), None)).await {
        Ok(Validation::Valid(subject)) if subject.identity.user_id != account.user_id => {
            Ok("it validates another user's token")
        }
        Ok(Validation::Valid(_)) => Err(
            "--token-file: that is the service account's own token. Give another user's.".into(),
        ),
        Ok(Validation::Invalid(_)) => {
            Err("--token-file: Keystone reports that the token is invalid. Issue a new one.".into())
        }
        Ok(_) => Err(format!(
            "keystone.auth: the service account cannot validate other users' tokens. {GRANT}"
        )),
        Err(error) => Err(format!(
            "cannot validate the token: {}",
            with_remedy(&error)
        )),
    }
}
