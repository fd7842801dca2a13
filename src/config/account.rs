//! The `[keystone.auth]` section, which holds the service account's credentials.

use std::mem::take;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{ConfigError, Secret};
use crate::util::values;

/// An authentication method together with its secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub method: LoginMethod,
    pub secret: Secret,
    secret_file: Option<PathBuf>,
}

/// One of Keystone's authentication methods.
#[derive(Clone, Debug, PartialEq)]
pub enum LoginMethod {
    Password { user: Reference, scope: Scope },
    Application { id: String },
}

/// The scope of the token that a password login requests.
#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    Project(Reference),
    System,
}

/// A user or a project, given by id or by name.
#[derive(Clone, Debug, PartialEq)]
pub enum Reference {
    Id(String),
    Name(String, Domain),
}

/// A domain, given by id or by name.
#[derive(Clone, Debug, PartialEq)]
pub enum Domain {
    Id(String),
    Name(String),
}

impl Credentials {
    /// Reads the secret's file again. The old secret is kept if the file cannot be read.
    pub fn reload_secret(mut self) -> Self {
        if let Some(Ok(secret)) = self.secret_file.as_deref().map(Secret::read) {
            self.secret = secret;
        }
        self
    }

    #[cfg(test)]
    pub fn example(secret: &str) -> Self {
        Self {
            method: LoginMethod::Application { id: "id".into() },
            secret: Secret::new(secret.into()),
            secret_file: None,
        }
    }
}

/// The section as it is written. The keys have keystoneauth's names.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct AuthSection {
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
    /// This is not a key of the file. Only `OS_SYSTEM_SCOPE` sets it.
    #[serde(skip)]
    pub is_system_scoped: bool,
}

const AUTH_METHODS_HELP: &str = "give either username, password (or password_file) and project_name, or \
                    application_credential_id and application_credential_secret (or \
                    application_credential_secret_file), or only from_env = true";

impl AuthSection {
    /// Selects the authentication method and reads its secret. Paths are relative to `folder`.
    pub fn into_credentials(mut self, folder: &Path) -> Result<Credentials, ConfigError> {
        let credentials = if let Some(id) = self.application_credential_id.take() {
            let secret = SecretKeys {
                name: "application_credential_secret",
                inline: self.application_credential_secret.take(),
                file: self.application_credential_secret_file.take(),
            };
            secret.read(LoginMethod::Application { id }, folder)?
        } else {
            let method = LoginMethod::Password {
                user: self.take_user().ok_or_else(|| missing("username"))?,
                scope: self.take_scope().ok_or_else(|| missing("project_name"))?,
            };
            let secret = SecretKeys {
                name: "password",
                inline: self.password.take(),
                file: self.password_file.take(),
            };
            secret.read(method, folder)?
        };
        self.expect_no_more_keys()?;
        Ok(credentials)
    }

    /// Fails if the section has any key besides `from_env`.
    pub fn expect_only_from_env(mut self) -> Result<(), ConfigError> {
        self.from_env = false;
        self.expect_no_more_keys()
    }

    fn take_user(&mut self) -> Option<Reference> {
        let domain = domain(self.user_domain_id.take(), self.user_domain_name.take());
        reference(self.user_id.take(), self.username.take(), domain)
    }

    fn take_scope(&mut self) -> Option<Scope> {
        let domain = domain(
            self.project_domain_id.take(),
            self.project_domain_name.take(),
        );
        let is_system_scoped = take(&mut self.is_system_scoped);
        match reference(self.project_id.take(), self.project_name.take(), domain) {
            Some(project) => Some(Scope::Project(project)),
            None if is_system_scoped => Some(Scope::System),
            None => None,
        }
    }

    /// Fails if a key is left over, which must then belong to another authentication method.
    fn expect_no_more_keys(&self) -> Result<(), ConfigError> {
        if *self != Self::default() {
            let problem = format!("mixes two ways to log in; {AUTH_METHODS_HELP}");
            return Err(ConfigError::at("keystone.auth", problem));
        }
        Ok(())
    }
}

/// Prefers the id to the name, as keystoneauth does. An openrc file often has both.
fn reference(id: Option<String>, name: Option<String>, domain: Domain) -> Option<Reference> {
    match id {
        Some(id) => Some(Reference::Id(id)),
        None => Some(Reference::Name(name?, domain)),
    }
}

fn domain(id: Option<String>, name: Option<String>) -> Domain {
    match id {
        Some(id) => Domain::Id(id),
        None => Domain::Name(name.unwrap_or_else(|| "Default".into())),
    }
}

fn missing(key: &str) -> ConfigError {
    ConfigError::at(
        format!("keystone.auth.{key}"),
        format!("is missing; {AUTH_METHODS_HELP}"),
    )
}

/// The two keys that can give a secret: `<name>` and `<name>_file`.
struct SecretKeys {
    name: &'static str,
    inline: Option<Secret>,
    file: Option<PathBuf>,
}

impl SecretKeys {
    fn read(self, method: LoginMethod, folder: &Path) -> Result<Credentials, ConfigError> {
        let name = self.name;
        let unusable = |problem| ConfigError::at(format!("keystone.auth.{name}_file"), problem);
        let secret_file = self.file.map(|file| folder.join(file));
        let secret = match (self.inline, &secret_file) {
            (Some(secret), None) => secret,
            (None, Some(file)) => Secret::read(file).map_err(unusable)?,
            (Some(_), Some(_)) => {
                return Err(unusable(format!("give {name} or {name}_file, not both")));
            }
            (None, None) => return Err(missing(name)),
        };
        Ok(Credentials {
            method,
            secret,
            secret_file,
        })
    }
}
