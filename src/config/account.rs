//! `[keystone.auth]`: the service account.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer};

use super::{ConfigError, text};
use crate::values;

/// A password or the like. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    /// Reads a file that holds one secret. The line ending after it is not part of it.
    pub fn read(file: &Path) -> Result<Self, String> {
        let text = text::read(file).map_err(|problem| format!("{}: {problem}", file.display()))?;
        match text.trim_end_matches(['\r', '\n']) {
            "" => Err(format!("{}: the file is empty", file.display())),
            secret => Ok(Self(secret.to_owned())),
        }
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let expected = "expected a quoted string that is not empty";
        values::read(input, expected, |text: String| {
            (!text.is_empty()).then_some(Self(text))
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub way: Way,
    pub secret: Secret,
    secret_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Way {
    Password {
        username: String,
        user_domain_name: String,
        project_name: String,
        project_domain_name: String,
    },
    Application {
        id: String,
    },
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
            secret: Secret(secret.into()),
            secret_file: None,
        }
    }
}

/// The section as written, with keystoneauth's names.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Auth {
    #[serde(deserialize_with = "values::optional_name")]
    username: Option<String>,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional_name")]
    user_domain_name: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    project_name: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    project_domain_name: Option<String>,
    #[serde(deserialize_with = "values::optional_name")]
    application_credential_id: Option<String>,
    application_credential_secret: Option<Secret>,
    application_credential_secret_file: Option<PathBuf>,
}

const WAYS: &str = "give either username, password (or password_file) and project_name, or \
                    application_credential_id and application_credential_secret (or \
                    application_credential_secret_file)";

impl Auth {
    /// Picks the way to log in and reads its secret, with files relative to `folder`.
    pub fn check(mut self, folder: &Path) -> Result<Credentials, ConfigError> {
        let credentials = if let Some(id) = self.application_credential_id.take() {
            let inline = self.application_credential_secret.take();
            let file = self.application_credential_secret_file.take();
            let way = Way::Application { id };
            with_secret(way, "application_credential_secret", inline, file, folder)?
        } else {
            let required = |key, value: Option<String>| value.ok_or_else(|| missing(key));
            let domain = |name: Option<String>| name.unwrap_or_else(|| "Default".into());
            let (inline, file) = (self.password.take(), self.password_file.take());
            let way = Way::Password {
                username: required("username", self.username.take())?,
                user_domain_name: domain(self.user_domain_name.take()),
                project_name: required("project_name", self.project_name.take())?,
                project_domain_name: domain(self.project_domain_name.take()),
            };
            with_secret(way, "password", inline, file, folder)?
        };
        if self != Self::default() {
            return Err(ConfigError::at(
                "keystone.auth",
                format!("mixes two ways to log in; {WAYS}"),
            ));
        }
        Ok(credentials)
    }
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
