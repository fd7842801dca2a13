//! The sections of the config file, with their defaults.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use super::account::Auth;
use super::{Endpoint, values};
use crate::telemetry::LogFormat;

const MIB: usize = 1024 * 1024;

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
    /// What all connections and requests may hold together. By default it grows with the limits
    /// that would otherwise be out of reach.
    pub fn memory_bytes(&self) -> usize {
        let needed = (16 * 1024 * self.max_connections).max(2 * self.max_body_bytes);
        self.max_buffered_bytes.unwrap_or(needed.max(160 * MIB))
    }
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 5001).into(),
            admin_listen: None,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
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

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, expecting = "a table with cert_file and key_file")]
pub struct Tls {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Keystone {
    #[serde(deserialize_with = "values::urls")]
    pub urls: Vec<Endpoint>,
    pub ca_file: Option<PathBuf>,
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
    pub(super) auth: Option<Auth>,
}

impl Default for Keystone {
    fn default() -> Self {
        Self {
            urls: Vec::new(),
            ca_file: None,
            balance: Balance::RoundRobin,
            connect_timeout: Duration::from_secs(2),
            response_timeout: Duration::from_secs(60),
            introspection_timeout: Duration::from_secs(10),
            max_introspections: 256,
            max_concurrent_introspections: 32,
            health_interval: Duration::from_secs(2),
            auth: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Balance {
    RoundRobin,
    Source,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Caching {
    #[serde(deserialize_with = "values::duration")]
    pub ttl: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub negative_ttl: Duration,
    #[serde(deserialize_with = "values::count::<1_000_000_000, _>")]
    pub max_entries: usize,
    pub learn_from_logins: bool,
}

impl Default for Caching {
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(300),
            negative_ttl: Duration::from_secs(10),
            max_entries: 100_000,
            learn_from_logins: true,
        }
    }
}
