//! The service account from keystoneauth's `OS_*` variables.

use std::ffi::OsString;

use super::Secret;
use super::account::Auth;

/// An error names variables, and never their values.
pub fn auth(variable: impl Fn(&str) -> Option<OsString>) -> Result<Auth, String> {
    // The first of these that is set. A secret made with `echo` ends in a line ending.
    let first = |names: &[&str]| {
        let mut set = names
            .iter()
            .filter_map(|name| Some((name, variable(name)?)));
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
