//! The sections of the config file, with their defaults.

use std::cmp::max;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::thread::available_parallelism;
use std::time::Duration;

use http::uri::PathAndQuery;
use ipnet::IpNet;
use rustls::pki_types::ServerName;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::account::AuthSection;
use super::{Endpoint, OwnHeaders};
use crate::telemetry::LogFormat;
use crate::util::values;

const MIB: usize = 1024 * 1024;
/// One thread serves thousands of logins a second, and each further one holds memory of its own.
const MAX_DEFAULT_THREADS: usize = 4;

/// The `[server]` section.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Server {
    #[serde(deserialize_with = "values::address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "values::optional_address")]
    pub admin_listen: Option<SocketAddr>,
    #[serde(deserialize_with = "values::count::<1024, _>")]
    pub threads: usize,
    #[serde(deserialize_with = "values::networks")]
    pub trusted_proxies: Vec<IpNet>,
    #[serde(deserialize_with = "values::keyword")]
    pub log_format: LogFormat,
    #[serde(deserialize_with = "values::count::<1_000_000, _>")]
    pub max_connections: usize,
    #[serde(deserialize_with = "values::count::<{ 1024 * MIB }, _>")]
    pub max_body_bytes: usize,
    #[serde(deserialize_with = "values::optional_count::<{ usize::MAX / 2 }, _>")]
    max_buffered_bytes: Option<usize>,
    #[serde(deserialize_with = "values::timeout")]
    pub head_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    pub body_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    pub send_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub drain_delay: Duration,
    #[serde(deserialize_with = "values::timeout")]
    pub drain_timeout: Duration,
    pub tls: Option<Tls>,
}

impl Server {
    /// Returns the memory limit for all connections and requests. The default grows with
    /// `max_connections` and `max_body_bytes`, so that those limits can be reached.
    pub fn memory_bytes(&self) -> usize {
        let for_connections = 16 * 1024 * self.max_connections;
        let for_a_body = 2 * self.max_body_bytes;
        let default = max(160 * MIB, max(for_connections, for_a_body));
        self.max_buffered_bytes.unwrap_or(default)
    }
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 5001).into(),
            admin_listen: None,
            threads: available_parallelism()
                .map_or(1, usize::from)
                .min(MAX_DEFAULT_THREADS),
            trusted_proxies: Vec::new(),
            log_format: LogFormat::Auto,
            max_connections: 10_000,
            max_body_bytes: 8 * MIB,
            max_buffered_bytes: None,
            head_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            send_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(75),
            drain_delay: Duration::from_secs(1),
            drain_timeout: Duration::from_secs(30),
            tls: None,
        }
    }
}

/// The `[server.tls]` section.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, expecting = "a table with cert_file and key_file")]
pub struct Tls {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

/// The `[keystone]` section.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Keystone {
    #[serde(deserialize_with = "urls")]
    pub urls: Vec<Endpoint>,
    pub ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "server_name")]
    pub tls_server_name: Option<String>,
    #[serde(deserialize_with = "values::keyword")]
    pub balance: Balance,
    #[serde(deserialize_with = "values::timeout")]
    pub connect_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    pub response_timeout: Duration,
    #[serde(deserialize_with = "values::timeout")]
    pub introspection_timeout: Duration,
    #[serde(deserialize_with = "values::count::<1_000_000, _>")]
    pub max_introspections: usize,
    #[serde(deserialize_with = "values::count::<1_000_000, _>")]
    pub max_concurrent_introspections: usize,
    #[serde(deserialize_with = "values::timeout")]
    pub health_interval: Duration,
    #[serde(deserialize_with = "path")]
    pub health_path: String,
    pub(super) headers: OwnHeaders,
    pub(super) auth: Option<AuthSection>,
}

impl Default for Keystone {
    fn default() -> Self {
        Self {
            urls: Vec::new(),
            ca_file: None,
            tls_server_name: None,
            balance: Balance::LeastRequests,
            connect_timeout: Duration::from_secs(2),
            response_timeout: Duration::from_secs(60),
            introspection_timeout: Duration::from_secs(10),
            max_introspections: 10_000,
            max_concurrent_introspections: 32,
            health_interval: Duration::from_secs(2),
            health_path: "/healthcheck".into(),
            headers: OwnHeaders::default(),
            auth: None,
        }
    }
}

/// The load balancing algorithm.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Balance {
    /// Stored config files may call it `round-robin`.
    #[serde(alias = "leastrequests", alias = "round-robin", alias = "roundrobin")]
    LeastRequests,
    Source,
}

/// The `[cache]` section.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct CacheSettings {
    #[serde(deserialize_with = "values::duration")]
    pub ttl: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub negative_ttl: Duration,
    #[serde(deserialize_with = "values::count::<1_000_000_000, _>")]
    pub max_entries: usize,
    #[serde(deserialize_with = "values::flag")]
    pub learn_from_logins: bool,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(300),
            negative_ttl: Duration::ZERO,
            max_entries: 100_000,
            learn_from_logins: true,
        }
    }
}

/// The `[cors]` section.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Cors {
    #[serde(deserialize_with = "origins")]
    pub allowed_origins: Vec<String>,
}

fn urls<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Endpoint>, D::Error> {
    let urls = values::list(input)?;
    let parse = |url: &String| url.parse().map_err(Error::custom);
    urls.iter().map(parse).collect()
}

fn server_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let expected = "expected a host name without a port, such as \"id.example\"";
    let name = values::read(input, expected, |name: String| {
        ServerName::try_from(name.trim()).ok()?;
        Some(name.trim().to_owned())
    })?;
    Ok(Some(name))
}

fn path<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    let expected = "expected a path, such as \"/healthcheck\"";
    values::read(input, expected, |text: String| {
        let path = format!("/{}", text.trim().trim_start_matches('/'));
        let is_path = !path.contains("://") && path.parse::<PathAndQuery>().is_ok();
        is_path.then_some(path)
    })
}

fn origins<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let expected = "expected origins such as \"https://horizon.example\", or \"*\"";
    let mut origins = Vec::new();
    for text in values::list(input)? {
        // Browsers send an origin in this form.
        let origin = text.trim().trim_end_matches('/').to_lowercase();
        if !is_origin(&origin) {
            return Err(Error::custom(expected));
        }
        origins.push(origin);
    }
    Ok(origins)
}

fn is_origin(text: &str) -> bool {
    let has_the_form = match text.split_once("://") {
        Some((_scheme, host)) => !host.contains('/'),
        None => matches!(text, "*" | "null"),
    };
    has_the_form && text.bytes().all(|byte| byte.is_ascii_graphic())
}
