//! Credentials from keystoneauth's `OS_*` environment variables. An error names a variable, and
//! never its value.

use std::env;
use std::path::Path;

use http::HeaderValue;

use super::account::AuthSection;
use super::{Credentials, Keystone, Secret};
use crate::request::token::Token;

/// The advice for a user whose openrc file has no password.
pub const GET_A_TOKEN: &str = "run: export OS_TOKEN=$(openstack token issue -f value -c id)";
const APPLICATION_ID: &str = "OS_APPLICATION_CREDENTIAL_ID";
const APPLICATION_SECRET: &str = "OS_APPLICATION_CREDENTIAL_SECRET";

/// Keystone's URL and the credentials that an openrc file sets.
pub struct Openrc {
    pub keystone: Keystone,
    pub login: Login,
}

/// How to get a token.
pub enum Login {
    With(Credentials),
    /// The gateway cannot log in through an identity provider, so the user brings a token.
    Done(Token),
}

impl Openrc {
    /// Reads both from the environment.
    pub fn read() -> Result<Self, String> {
        if variable("OS_AUTH_URL")?.is_none() && variable("OS_CLOUD")?.is_some() {
            return Err(
                "OS_CLOUD is set, but trustgate does not read clouds.yaml. Source an \
                        openrc file that sets OS_AUTH_URL and the credentials"
                    .into(),
            );
        }
        let url = required("OS_AUTH_URL")?;
        let url = url
            .parse()
            .map_err(|problem| format!("OS_AUTH_URL: {problem}"))?;
        let ca_file = env::var_os("OS_CACERT").filter(|file| !file.is_empty());
        let keystone = Keystone {
            urls: vec![url],
            ca_file: ca_file.map(Into::into),
            // Through a proxy, one `/healthcheck` can hang Keystone.
            health_path: "/v3".into(),
            ..Keystone::default()
        };
        Ok(Self {
            keystone,
            login: Login::read()?,
        })
    }
}

impl Login {
    /// Reads it from the environment. Credentials come first, because a token that was exported
    /// earlier may have expired.
    pub fn read() -> Result<Self, String> {
        match (auth(), variable("OS_TOKEN")?) {
            (Ok(section), _) => match section.into_credentials(Path::new("")) {
                Ok(credentials) => Ok(Self::With(credentials)),
                Err(error) => Err(error.to_string()),
            },
            (Err(_), Some(token)) => match HeaderValue::try_from(token) {
                Ok(value) => Ok(Self::Done(Token::new(value))),
                Err(_) => Err("OS_TOKEN is not a token".into()),
            },
            (Err(problem), None) => Err(format!("{problem}. With single sign-on, {GET_A_TOKEN}")),
        }
    }
}

/// Returns the variables in the form of a `[keystone.auth]` section.
pub fn auth() -> Result<AuthSection, String> {
    if uses_application_credential()? {
        return Ok(AuthSection {
            application_credential_id: Some(required(APPLICATION_ID)?),
            application_credential_secret: Some(Secret::new(required(APPLICATION_SECRET)?)),
            ..AuthSection::default()
        });
    }

    let user = IdOrName::read(&["OS_USER_ID"], &["OS_USERNAME"])?;
    if user.is_unset() {
        return Err(missing("OS_USERNAME (or OS_USER_ID)"));
    }
    let project = IdOrName::read(
        &["OS_PROJECT_ID", "OS_TENANT_ID"],
        &["OS_PROJECT_NAME", "OS_TENANT_NAME"],
    )?;
    let is_system_scoped = variable("OS_SYSTEM_SCOPE")?.is_some();
    if project.is_unset() && !is_system_scoped {
        return Err(missing(
            "OS_PROJECT_NAME (or OS_PROJECT_ID, or OS_SYSTEM_SCOPE)",
        ));
    }
    let user_domain = domain("OS_USER_DOMAIN_ID", "OS_USER_DOMAIN_NAME")?;
    let project_domain = domain("OS_PROJECT_DOMAIN_ID", "OS_PROJECT_DOMAIN_NAME")?;
    Ok(AuthSection {
        password: Some(Secret::new(required("OS_PASSWORD")?)),
        user_id: user.id,
        username: user.name,
        user_domain_id: user_domain.id,
        user_domain_name: user_domain.name,
        project_id: project.id,
        project_name: project.name,
        project_domain_id: project_domain.id,
        project_domain_name: project_domain.name,
        is_system_scoped,
        ..AuthSection::default()
    })
}

fn uses_application_credential() -> Result<bool, String> {
    match variable("OS_AUTH_TYPE")?.as_deref() {
        Some("v3applicationcredential") => Ok(true),
        Some("password" | "v3password") => Ok(false),
        Some(_) => Err("OS_AUTH_TYPE must be password or v3applicationcredential".into()),
        None if variable("OS_PASSWORD")?.is_some() => Ok(false),
        None => Ok(first_of(&[APPLICATION_ID, APPLICATION_SECRET])?.is_some()),
    }
}

struct IdOrName {
    id: Option<String>,
    name: Option<String>,
}

impl IdOrName {
    fn read(id_variables: &[&str], name_variables: &[&str]) -> Result<Self, String> {
        Ok(Self {
            id: first_of(id_variables)?,
            name: first_of(name_variables)?,
        })
    }

    fn is_unset(&self) -> bool {
        self.id.is_none() && self.name.is_none()
    }
}

/// Returns the domain in these variables, or else the default domain.
fn domain(id_variable: &str, name_variable: &str) -> Result<IdOrName, String> {
    let own = IdOrName::read(&[id_variable], &[name_variable])?;
    if !own.is_unset() {
        return Ok(own);
    }
    IdOrName::read(
        &["OS_DEFAULT_DOMAIN_ID", "OS_DEFAULT_DOMAIN"],
        &["OS_DEFAULT_DOMAIN_NAME"],
    )
}

/// Returns a variable's value. An empty variable counts as unset.
fn variable(name: &str) -> Result<Option<String>, String> {
    let value = env::var_os(name).unwrap_or_default();
    if value.is_empty() {
        return Ok(None);
    }
    let text = value
        .to_str()
        .ok_or_else(|| format!("{name} is not UTF-8"))?;
    // A secret made with `echo` ends in a line ending.
    Ok(Some(text.trim_end_matches(['\r', '\n']).to_owned()))
}

fn first_of(names: &[&str]) -> Result<Option<String>, String> {
    for name in names {
        if let Some(value) = variable(name)? {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

fn required(name: &str) -> Result<String, String> {
    variable(name)?.ok_or_else(|| missing(name))
}

fn missing(name: &str) -> String {
    format!("the variable {name} is not set")
}
