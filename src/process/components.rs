//! Construction and wiring of the gateway's long-lived components.

use std::sync::Arc;

use super::descriptors::DescriptorBudget;
use crate::config::{Config, ConfigError};
use crate::connections::{Certificate, Listener, ServerContext, Shutdown};
use crate::exchange::Services;
use crate::identity::IdentityResolver;
use crate::keystone::{Introspector, KeystoneClient, ServiceAccount};
use crate::limiter::FairLimiter;
use crate::proxy::{ActivePolicy, Proxy};
use crate::telemetry::Logger;
use crate::upstream::Upstream;

/// The components that the server's tasks share.
pub struct Components {
    pub logger: Arc<Logger>,
    pub certificate: Option<Arc<Certificate>>,
    pub upstream: Arc<Upstream>,
    pub client: Arc<KeystoneClient>,
    pub account: Option<Arc<ServiceAccount>>,
    pub identities: Arc<IdentityResolver>,
    pub active_policy: Arc<ActivePolicy>,
    pub listener: Arc<Listener>,
    pub shutdown: Shutdown,
}

impl Components {
    pub fn new(config: &Config, logger: Arc<Logger>) -> Result<Self, ConfigError> {
        let descriptors = DescriptorBudget::divide(config.server.max_connections);
        let certificate = match &config.server.tls {
            Some(files) => Some(Arc::new(Certificate::load(files)?)),
            None => None,
        };

        let upstream = Arc::new(Upstream::new(&config.keystone, descriptors.to_keystone)?);
        let client = Arc::new(KeystoneClient {
            upstream: upstream.clone(),
            config: config.keystone.clone(),
        });
        let new_account = |credentials| Arc::new(ServiceAccount::new(credentials, client.clone()));
        let account = config.credentials.clone().map(new_account);
        let introspector = Introspector::new(upstream.clone(), account.clone());
        let identities = Arc::new(IdentityResolver::new(config, introspector));
        let active_policy = Arc::new(ActivePolicy::new(config.policy.clone(), logger.clone()));
        let services = Services::new(config, identities.clone(), upstream.clone());

        let memory = FairLimiter::new("memory", config.server.memory_bytes());
        let shutdown = Shutdown::default();
        let proxy = Proxy::new(
            config,
            active_policy.clone(),
            services,
            logger.clone(),
            memory.clone(),
            shutdown.draining.clone(),
            shutdown.calls.clone(),
        );
        let context = ServerContext {
            proxy,
            settings: config.server.clone(),
            shutdown: shutdown.clone(),
        };
        let acceptor = certificate.clone().map(Certificate::acceptor);
        let listener = Arc::new(Listener::new(
            context,
            acceptor,
            memory,
            descriptors.from_clients,
        ));

        Ok(Self {
            logger,
            certificate,
            upstream,
            client,
            account,
            identities,
            active_policy,
            listener,
            shutdown,
        })
    }
}
