//! Turns the config file and the flags into one checked [`Config`], which is all that the rest
//! of the gateway sees.

mod account;
mod endpoint;
mod environment;
mod pem;
mod roots;
mod secret;
mod sections;
mod text;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

pub use account::{Credentials, Domain, InDomain, Way};
pub use endpoint::Endpoint;
pub use environment::openrc;
pub use pem::Pem;
pub use secret::Secret;
pub use sections::{Balance, Caching, Cors, Keystone, Server, Tls};

use crate::policy::Policy;
use crate::values::parse_address;

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub keystone: Keystone,
    pub cache: Caching,
    pub cors: Cors,
    pub policy: Policy,
    /// The checked form of `[keystone.auth]`, with its secret read.
    #[serde(skip)]
    pub credentials: Option<Credentials>,
}

/// Where the config comes from. It is kept so that a reload reads the same way.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_display_order = 100)]
pub struct Source {
    /// The TOML config file
    #[arg(
        short = 'c',
        visible_short_alias = 'f',
        long = "config",
        alias = "config-file",
        value_name = "FILE",
        global = true
    )]
    pub file: Option<PathBuf>,
    /// Keystone's URL, as in OS_AUTH_URL; repeat it for several backends (overrides the file)
    #[arg(long, value_name = "URL", global = true)]
    keystone: Vec<String>,
    /// The address to serve on, 127.0.0.1:5001 by default (overrides the file)
    #[arg(long, value_name = "ADDR", global = true, value_parser = parse_address)]
    listen: Option<SocketAddr>,
}

/// A setting that cannot be used. It never quotes the file, whose lines may hold secrets.
#[derive(Debug, Default)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    key: Option<String>,
    problem: String,
}

impl ConfigError {
    pub fn at(key: impl Into<String>, problem: impl fmt::Display) -> Self {
        Self {
            key: Some(key.into()),
            problem: problem.to_string(),
            ..Self::default()
        }
    }

    pub fn in_file(self, source: &Source) -> Self {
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

impl Source {
    pub fn load(&self) -> Result<Config, ConfigError> {
        let mut config = match &self.file {
            Some(file) => Config::read(file).map_err(|error| error.in_file(self))?,
            None => Config::default(),
        };
        if !self.keystone.is_empty() {
            // Parsed here because clap would quote a bad URL, and with it any password.
            let urls: Result<_, _> = self.keystone.iter().map(|url| url.parse()).collect();
            config.keystone.urls =
                urls.map_err(|problem| ConfigError::at("--keystone", problem))?;
        }
        if let Some(listen) = self.listen {
            config.server.listen = listen;
        }
        if config.keystone.urls.is_empty() {
            let problem = "at least one URL is required: set urls = [\"http://127.0.0.1:5000\"] \
                           under [keystone], or pass --keystone URL";
            return Err(ConfigError::at("keystone.urls", problem).in_file(self));
        }
        if let Some(name) = &config.keystone.tls_server_name {
            let over_tls = config.keystone.urls.iter_mut().filter(|url| url.is_tls);
            over_tls.for_each(|url| url.call_it(name));
        }
        Ok(config)
    }
}

impl Config {
    fn read(file: &Path) -> Result<Self, ConfigError> {
        let text = text::read(file).map_err(|problem| ConfigError {
            problem,
            ..Default::default()
        })?;
        let mut config = Self::parse(&text)?;

        let folder = file.parent().unwrap_or(Path::new(""));
        let tls_files = config
            .server
            .tls
            .iter_mut()
            .flat_map(|t| [&mut t.cert_file, &mut t.key_file]);
        for path in tls_files.chain(&mut config.keystone.ca_file) {
            *path = folder.join(&*path);
        }
        config.credentials = config
            .keystone
            .auth
            .take()
            .map(|a| environment::account(a, folder))
            .transpose()?;
        Ok(config)
    }

    fn parse(text: &str) -> Result<Self, ConfigError> {
        let located = |error: &toml::de::Error, key| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.map(|before| before.matches('\n').count() + 1);
            ConfigError {
                file: None,
                line,
                key,
                problem: error.message().to_owned(),
            }
        };
        let document = toml::Deserializer::parse(text).map_err(|error| {
            let mut error = located(&error, None);
            let line = error.line.and_then(|line| text.lines().nth(line - 1));
            if line.is_some_and(|line| !line.is_ascii()) {
                error.problem += "; look for a curly quote or a no-break space on this line";
            }
            error
        })?;
        serde_path_to_error::deserialize(document)
            .map_err(|error| located(error.inner(), Some(error.path().to_string())))
    }
}

#[cfg(test)]
mod tests;
