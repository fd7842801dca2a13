//! The set of Keystone backends, and the choice among them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pingora::lb::selection::{Consistent, RoundRobin};
use pingora::lb::{self, LoadBalancer};
use pingora::protocols::TcpKeepalive;
use pingora::upstreams::peer::HttpPeer;

use super::Transport;
use super::discovery::Discovery;
use super::health::HealthCheck;
use super::pool::Pool;
use crate::config::{self, Balance, Endpoint};

/// How far to walk the hash ring for a backend that will do.
const MAX_SELECTION_STEPS: usize = 64;

/// One address of one Keystone URL.
pub struct Backend {
    pub endpoint: Endpoint,
    pub address: SocketAddr,
    /// The address as text, for logs and metrics.
    pub name: String,
    pub peer: HttpPeer,
    /// For clients' requests.
    pub(super) client_pool: Arc<Pool>,
    /// For the gateway's own calls. No client has written to these connections, so none can have
    /// left a reply on one that would pass for Keystone's word on a token.
    pub(super) own_pool: Arc<Pool>,
}

impl Backend {
    pub fn new(endpoint: &Endpoint, address: SocketAddr, config: &config::Keystone) -> Self {
        // The name is never empty under TLS, where an empty one turns verification off.
        let server_name = if endpoint.is_tls {
            endpoint.host.clone()
        } else {
            String::new()
        };
        let mut peer = HttpPeer::new(address, endpoint.is_tls, server_name);
        peer.options.total_connection_timeout = Some(config.connect_timeout);
        peer.options.read_timeout = Some(config.response_timeout);
        peer.options.write_timeout = Some(config.response_timeout);
        // Finds pooled connections that a firewall or a dead host has dropped without a word.
        peer.options.tcp_keepalive = Some(TcpKeepalive {
            idle: Duration::from_secs(15),
            interval: Duration::from_secs(5),
            count: 3,
            #[cfg(target_os = "linux")]
            user_timeout: Duration::ZERO,
        });
        Self {
            endpoint: endpoint.clone(),
            address,
            name: address.to_string(),
            peer,
            client_pool: Arc::default(),
            own_pool: Arc::default(),
        }
    }

    pub(super) fn of(member: &lb::Backend) -> Option<&Arc<Self>> {
        member.ext.get()
    }
}

enum Balancer {
    RoundRobin(LoadBalancer<RoundRobin>),
    Source(LoadBalancer<Consistent>),
}

pub struct Backends {
    balancer: Balancer,
    interval: Duration,
    /// pingora takes a backend for healthy until its first check, and `/readyz` must not.
    were_checked: Arc<AtomicBool>,
}

impl Backends {
    pub(super) fn new(config: &config::Keystone, transport: Arc<Transport>) -> Self {
        let were_checked = Arc::<AtomicBool>::default();
        let mut members = lb::Backends::new(Box::new(Discovery::new(config)));
        members.set_health_check(Box::new(HealthCheck {
            transport,
            were_checked: were_checked.clone(),
        }));
        let balancer = match config.balance {
            Balance::RoundRobin => Balancer::RoundRobin(LoadBalancer::from_backends(members)),
            Balance::Source => Balancer::Source(LoadBalancer::from_backends(members)),
        };
        Self {
            balancer,
            interval: config.health_interval,
            were_checked,
        }
    }

    fn members(&self) -> &lb::Backends {
        match &self.balancer {
            Balancer::RoundRobin(balancer) => balancer.backends(),
            Balancer::Source(balancer) => balancer.backends(),
        }
    }

    /// Looks every URL's host name up.
    pub async fn resolve(&self) {
        // The only source of errors is `Discovery`, which logs them and returns none.
        let _ = match &self.balancer {
            Balancer::RoundRobin(balancer) => balancer.update().await,
            Balancer::Source(balancer) => balancer.update().await,
        };
    }

    /// Follows names and health for ever, each at its own pace so that neither delays the other.
    pub async fn watch(&self) {
        let names = async {
            loop {
                tokio::time::sleep(self.interval).await;
                self.resolve().await;
            }
        };
        let health = async {
            loop {
                self.members().run_health_check(true).await;
                self.were_checked.store(true, Ordering::Relaxed);
                tokio::time::sleep(self.interval).await;
            }
        };
        tokio::join!(names, health);
    }

    /// A backend for `client` other than those in `failed`. An unhealthy one is the last resort:
    /// it may be back before its next check.
    pub(super) fn select(
        &self,
        client: Option<IpAddr>,
        failed: &[SocketAddr],
    ) -> Option<Arc<Backend>> {
        let members = self.members().get_backend();
        if members.len() == 1 && failed.is_empty() {
            return Backend::of(members.first()?).cloned();
        }
        let is_untried =
            |member: &lb::Backend| member.as_inet().is_some_and(|addr| !failed.contains(addr));
        let will_do = |member: &lb::Backend, is_healthy| is_healthy && is_untried(member);
        let chosen = match &self.balancer {
            Balancer::RoundRobin(balancer) => {
                balancer.select_with(b"", MAX_SELECTION_STEPS, will_do)
            }
            Balancer::Source(balancer) => {
                // The gateway's own calls go to any backend.
                let key = client.map_or_else(|| fastrand::u32(..).to_string(), |ip| ip.to_string());
                balancer.select_with(key.as_bytes(), MAX_SELECTION_STEPS, will_do)
            }
        };
        let chosen = chosen.or_else(|| {
            let untried = members.iter().filter(|member| is_untried(member));
            untried
                .min_by_key(|member| !self.members().ready(member))
                .cloned()
        })?;
        Backend::of(&chosen).cloned()
    }

    /// Each backend, and whether it is known to be healthy.
    pub fn health(&self) -> Vec<(Arc<Backend>, bool)> {
        let were_checked = self.were_checked.load(Ordering::Relaxed);
        let with_health = |member| {
            Some((
                Backend::of(member)?.clone(),
                were_checked && self.members().ready(member),
            ))
        };
        let members = self.members().get_backend();
        members.iter().filter_map(with_health).collect()
    }
}
