//! An account from keystoneauth's `OS_*` variables.

use std::env::{var, var_os};
use std::ffi::OsString;
use std::path::Path;

use super::account::{Auth, mixed};
use super::{ConfigError, Credentials, Keystone, Secret};

/// The account that `[keystone.auth]` holds, or sends to the environment for.
pub fn account(section: Auth, folder: &Path) -> Result<Credentials, ConfigError> {
    if !section.from_env {
        return section.check(folder);
    } else if (Auth {
        from_env: false,
        ..section
    }) != Auth::default()
    {
        return Err(mixed());
    }
    (auth().map_err(|problem| ConfigError::at("keystone.auth.from_env", problem))?).check(folder)
}

/// Keystone and an account, as a command-line client finds them.
pub fn openrc() -> Result<(Keystone, Credentials), String> {
    let url = var("OS_AUTH_URL").or(Err("the variable OS_AUTH_URL is not set"))?;
    let keystone = Keystone {
        urls: vec![
            url.parse()
                .map_err(|problem| format!("OS_AUTH_URL: {problem}"))?,
        ],
        ca_file: var_os("OS_CACERT")
            .filter(|file| !file.is_empty())
            .map(Into::into),
        // Through a proxy, one `/healthcheck` can hang Keystone.
        health_path: "/v3".into(),
        ..Keystone::default()
    };
    let credentials = auth()?.check(Path::new(""));
    Ok((keystone, credentials.map_err(|error| error.to_string())?))
}

/// An error names variables, and never their values.
fn auth() -> Result<Auth, String> {
    // The first of these that is set. A secret made with `echo` ends in a line ending.
    let first = |names: &[&str]| {
        let mut set = names.iter().filter_map(|name| Some((name, var_os(name)?)));
        let text = |(name, value): (&&str, OsString)| match value.to_str() {
            Some(text) => Ok(text.trim_end_matches(['\r', '\n']).to_owned()),
            None => Err(format!("{name} is not UTF-8")),
        };
        set.find(|(_, value)| !value.is_empty())
            .map(text)
            .transpose()
    };
    let missing = |names: &str| format!("the variable {names} is not set");
    let required = |name| first(&[name])?.ok_or_else(|| missing(name));

    let application = [
        "OS_APPLICATION_CREDENTIAL_ID",
        "OS_APPLICATION_CREDENTIAL_SECRET",
    ];
    let is_application = match first(&["OS_AUTH_TYPE"])?.as_deref() {
        Some("v3applicationcredential") => true,
        Some("password" | "v3password") => false,
        Some(_) => return Err("OS_AUTH_TYPE must be password or v3applicationcredential".into()),
        None => first(&["OS_PASSWORD"])?.is_none() && first(&application)?.is_some(),
    };
    if is_application {
        return Ok(Auth {
            application_credential_id: Some(required(application[0])?),
            application_credential_secret: Some(Secret::new(required(application[1])?)),
            ..Auth::default()
        });
    }

    // Its id and its name, or else the default domain's.
    let domain = |id, name| match (first(&[id])?, first(&[name])?) {
        (None, None) => Ok::<_, String>((
            first(&["OS_DEFAULT_DOMAIN_ID", "OS_DEFAULT_DOMAIN"])?,
            first(&["OS_DEFAULT_DOMAIN_NAME"])?,
        )),
        own => Ok(own),
    };
    let (user_id, username) = (first(&["OS_USER_ID"])?, first(&["OS_USERNAME"])?);
    (user_id.as_ref().or(username.as_ref()))
        .ok_or_else(|| missing("OS_USERNAME (or OS_USER_ID)"))?;
    let project_id = first(&["OS_PROJECT_ID", "OS_TENANT_ID"])?;
    let project_name = first(&["OS_PROJECT_NAME", "OS_TENANT_NAME"])?;
    (project_id.as_ref().or(project_name.as_ref()))
        .ok_or_else(|| missing("OS_PROJECT_NAME (or OS_PROJECT_ID)"))?;
    let (user_domain_id, user_domain_name) = domain("OS_USER_DOMAIN_ID", "OS_USER_DOMAIN_NAME")?;
    let (project_domain_id, project_domain_name) =
        domain("OS_PROJECT_DOMAIN_ID", "OS_PROJECT_DOMAIN_NAME")?;
    Ok(Auth {
        password: Some(Secret::new(required("OS_PASSWORD")?)),
        user_id,
        username,
        user_domain_id,
        user_domain_name,
        project_id,
        project_name,
        project_domain_id,
        project_domain_name,
        ..Auth::default()
    })
}
