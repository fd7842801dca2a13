//! Loading and validation of the config file and the command-line flags.

mod account;
mod endpoint;
mod environment;
mod headers;
mod pem;
mod roots;
mod secret;
mod sections;
mod text;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

pub use account::{Credentials, Domain, LoginMethod, Reference, Scope};
pub use endpoint::Endpoint;
pub use environment::{GET_A_TOKEN, Login, Openrc};
pub use headers::OwnHeaders;
pub use pem::Pem;
pub use secret::Secret;
pub use sections::{Balance, CacheSettings, Cors, Keystone, Server, Tls};

use crate::policy::{ListMode, Policy};
use crate::telemetry::AuditFileSettings;
use crate::util::values::parse_address;

/// The validated configuration, which is all that the rest of the gateway sees.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub keystone: Keystone,
    pub cache: CacheSettings,
    pub cors: Cors,
    pub audit_log: Option<AuditFileSettings>,
    pub policy: Policy,
    /// The validated form of `[keystone.auth]`, including its secret.
    #[serde(skip)]
    pub credentials: Option<Credentials>,
}

/// The config file's path and the flags that override it. A reload uses the same ones.
#[derive(Clone, Debug, Default)]
pub struct ConfigSource {
    pub file: Option<PathBuf>,
    pub overrides: Overrides,
}

/// The flags that take the place of a key in the config file.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Overrides {
    /// Keystone's URL, as in OS_AUTH_URL. May be repeated for several backends (overrides the config file)
    #[arg(long, value_name = "URL")]
    keystone: Vec<String>,
    /// The address to listen on, 127.0.0.1:5001 by default (overrides the config file)
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// The mode of the rule for lists of trusts, enforce by default (overrides the config file)
    #[arg(long)]
    mode: Option<ListMode>,
}

/// An invalid setting. The message never quotes the file, whose lines may hold secrets.
#[derive(Debug, Default)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    key: Option<String>,
    problem: String,
}

impl ConfigError {
    /// Creates an error for the setting `key`.
    pub fn at(key: impl Into<String>, problem: impl fmt::Display) -> Self {
        Self {
            key: Some(key.into()),
            problem: problem.to_string(),
            ..Self::default()
        }
    }

    fn in_toml(error: &toml::de::Error, text: &str) -> Self {
        let text_before = error.span().and_then(|span| text.get(..span.start));
        Self {
            line: text_before.map(|before| before.matches('\n').count() + 1),
            problem: error.message().to_owned(),
            ..Self::default()
        }
    }

    /// Adds the config file's path to the error.
    pub fn in_file(self, source: &ConfigSource) -> Self {
        Self {
            file: source.file.clone(),
            ..self
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, _) => {}
        }
        if let Some(key) = &self.key {
            write!(f, "{key}: ")?;
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for ConfigError {}

impl ConfigSource {
    /// Returns whether neither a file nor Keystone's URL was given.
    pub fn is_empty(&self) -> bool {
        self.file.is_none() && self.overrides.keystone.is_empty()
    }

    /// Reads the file, applies the flags, and validates the result.
    pub fn load(&self) -> Result<Config, ConfigError> {
        let mut config = match &self.file {
            Some(file) => Config::read(file).map_err(|error| error.in_file(self))?,
            None => Config::default(),
        };
        if !self.overrides.keystone.is_empty() {
            // Parsed here because clap would quote a bad URL, and with it any password.
            let urls: Result<_, _> = self
                .overrides
                .keystone
                .iter()
                .map(|url| url.parse())
                .collect();
            config.keystone.urls =
                urls.map_err(|problem| ConfigError::at("--keystone", problem))?;
        }
        if let Some(listen) = self.overrides.listen {
            config.server.listen = listen;
        }
        if let Some(mode) = self.overrides.mode {
            config.policy.set_list_mode(mode);
        }
        if config.keystone.urls.is_empty() {
            let problem = "at least one URL is required: set urls = [\"http://127.0.0.1:5000\"] \
                           under [keystone], or pass --keystone URL";
            return Err(ConfigError::at("keystone.urls", problem).in_file(self));
        }
        let keystone = &mut config.keystone;
        for url in &mut keystone.urls {
            url.headers = keystone.headers.clone();
            if let Some(name) = keystone.tls_server_name.as_ref().filter(|_| url.is_tls) {
                url.set_server_name(name);
            }
        }
        Ok(config)
    }
}

impl Config {
    /// Returns the path of the audit file, if one is configured.
    pub fn audit_file(&self) -> Option<&Path> {
        Some(&self.audit_log.as_ref()?.file)
    }

    /// Returns the audit file that the config `file` names. It reads no secret, so a report can
    /// call it without access to the service account.
    pub fn audit_file_in(file: &Path) -> Result<Option<PathBuf>, ConfigError> {
        let config = Self::read_without_secrets(file).map_err(|error| ConfigError {
            file: Some(file.to_owned()),
            ..error
        })?;
        Ok(config.audit_log.map(|section| section.file))
    }

    fn read(file: &Path) -> Result<Self, ConfigError> {
        let mut config = Self::read_without_secrets(file)?;
        if let Some(mut section) = config.keystone.auth.take() {
            if section.from_env {
                section.expect_only_from_env()?;
                section = environment::auth()
                    .map_err(|problem| ConfigError::at("keystone.auth.from_env", problem))?;
            }
            config.credentials = Some(section.into_credentials(folder_of(file))?);
        }
        Ok(config)
    }

    /// Parses the file, and resolves its relative paths.
    fn read_without_secrets(file: &Path) -> Result<Self, ConfigError> {
        let text = text::read(file).map_err(|problem| ConfigError {
            problem,
            ..Default::default()
        })?;
        let mut config = Self::parse(&text)?;

        let folder = folder_of(file);
        if let Some(tls) = &mut config.server.tls {
            tls.cert_file = folder.join(&tls.cert_file);
            tls.key_file = folder.join(&tls.key_file);
        }
        if let Some(ca_file) = &mut config.keystone.ca_file {
            *ca_file = folder.join(&*ca_file);
        }
        if let Some(audit_log) = &mut config.audit_log {
            audit_log.file = folder.join(&audit_log.file);
        }
        Ok(config)
    }

    fn parse(text: &str) -> Result<Self, ConfigError> {
        let document = toml::Deserializer::parse(text).map_err(|cause| {
            let mut error = ConfigError::in_toml(&cause, text);
            if cause.message().starts_with("duplicate key") {
                // The span is the key alone, and never its value.
                error.key = cause
                    .span()
                    .and_then(|span| text.get(span))
                    .map(str::to_owned);
                error.problem += "; merge the two definitions into one";
            }
            let line = error.line.and_then(|line| text.lines().nth(line - 1));
            if line.is_some_and(|line| !line.is_ascii()) {
                error.problem += "; look for a curly quote or a no-break space on this line";
            }
            error
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| ConfigError {
            key: Some(error.path().to_string()),
            ..ConfigError::in_toml(error.inner(), text)
        })
    }
}

fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

#[cfg(test)]
mod tests;
