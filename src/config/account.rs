//! `[keystone.auth]`: the service account.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{ConfigError, Secret};
use crate::values;

#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub way: Way,
    pub secret: Secret,
    secret_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Way {
    Password { user: InDomain, project: InDomain },
    Application { id: String },
}

/// A user or a project.
#[derive(Clone, Debug, PartialEq)]
pub enum InDomain {
    Id(String),
    Name(String, Domain),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Domain {
    Id(String),
    Name(String),
}

impl Credentials {
    /// Takes up a secret that has changed in its file. While that is being replaced, the old stays.
    pub fn read_again(&mut self) -> &Self {
        if let Some(Ok(secret)) = self.secret_file.as_deref().map(Secret::read) {
            self.secret = secret;
        }
        self
    }

    #[cfg(test)]
    pub fn example(secret: &str) -> Self {
        Self {
            way: Way::Application { id: "id".into() },
            secret: Secret::new(secret.into()),
            secret_file: None,
        }
    }
}

/// The section as written, with keystoneauth's names.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Auth {
    #[serde(deserialize_with = "values::flag")]
    pub from_env: bool,
    #[serde(deserialize_with = "values::optional_name")]
    pub username: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub user_id: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional_name")]
    pub user_domain_name: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub user_domain_id: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub project_name: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub project_id: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub project_domain_name: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub project_domain_id: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    pub application_credential_id: Option<String>,
    pub application_credential_secret: Option<Secret>,
    pub application_credential_secret_file: Option<PathBuf>,
}

const WAYS: &str = "give either username, password (or password_file) and project_name, or \
                    application_credential_id and application_credential_secret (or \
                    application_credential_secret_file), or only from_env = true";

impl Auth {
    /// Picks the way to log in and reads its secret, with files relative to `folder`.
    pub fn check(mut self, folder: &Path) -> Result<Credentials, ConfigError> {
        let credentials = if let Some(id) = self.application_credential_id.take() {
            let inline = self.application_credential_secret.take();
            let file = self.application_credential_secret_file.take();
            let way = Way::Application { id };
            with_secret(way, "application_credential_secret", inline, file, folder)?
        } else {
            let user = in_domain(
                [self.user_id.take(), self.username.take()],
                [self.user_domain_id.take(), self.user_domain_name.take()],
            );
            let project = in_domain(
                [self.project_id.take(), self.project_name.take()],
                [
                    self.project_domain_id.take(),
                    self.project_domain_name.take(),
                ],
            );
            let way = Way::Password {
                user: user.ok_or_else(|| missing("username"))?,
                project: project.ok_or_else(|| missing("project_name"))?,
            };
            let (inline, file) = (self.password.take(), self.password_file.take());
            with_secret(way, "password", inline, file, folder)?
        };
        if self != Self::default() {
            return Err(mixed());
        }
        Ok(credentials)
    }
}

/// An id wins over a name, as in keystoneauth. An openrc file often has both.
fn in_domain(
    [id, name]: [Option<String>; 2],
    [domain_id, domain_name]: [Option<String>; 2],
) -> Option<InDomain> {
    let by_name = || Domain::Name(domain_name.unwrap_or_else(|| "Default".into()));
    let domain = domain_id.map_or_else(by_name, Domain::Id);
    (id.map(InDomain::Id)).or_else(|| Some(InDomain::Name(name?, domain)))
}

pub fn mixed() -> ConfigError {
    ConfigError::at("keystone.auth", format!("mixes two ways to log in; {WAYS}"))
}

fn missing(key: &str) -> ConfigError {
    ConfigError::at(
        format!("keystone.auth.{key}"),
        format!("is missing; {WAYS}"),
    )
}

fn with_secret(
    way: Way,
    key: &str,
    inline: Option<Secret>,
    file: Option<PathBuf>,
    folder: &Path,
) -> Result<Credentials, ConfigError> {
    let secret_file = file.map(|file| folder.join(file));
    let secret = match (inline, &secret_file) {
        (Some(secret), None) => Ok(secret),
        (None, Some(file)) => Secret::read(file),
        (Some(_), Some(_)) => Err(format!("give {key} or {key}_file, not both")),
        (None, None) => return Err(missing(key)),
    };
    let unusable = |problem| ConfigError::at(format!("keystone.auth.{key}_file"), problem);
    Ok(Credentials {
        way,
        secret: secret.map_err(unusable)?,
        secret_file,
    })
}
