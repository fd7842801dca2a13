//! Puts the gateway together and runs it until it is told to stop.
//!
//! The listener and the connection loops are the gateway's own, around pingora's proxy. pingora's
//! `Server` cannot bound a head's size or its total time, hides `Content-Length` beside
//! `Transfer-Encoding`, and on SIGTERM waits for a fixed time whether or not requests are left.

mod admin;
mod admission;
mod client_stream;
mod http1;
mod http2;
mod listener;
mod reload;
pub mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use pingora::proxy::{HttpProxy, http_proxy};
use pingora::server::ShutdownWatch;
use pingora::server::configuration::ServerConf;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::config::{Config, ConfigError, Source};
use crate::gate::Gate;
use crate::identity::Identities;
use crate::keystone::{Client, Introspector};
use crate::proxy::Proxy;
use crate::telemetry;
use tls::Certificate;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot listen on {address} ({key}): {cause}")]
    Listen {
        key: &'static str,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// What every connection shares.
struct Gateway {
    proxy: Proxy,
    /// pingora's driver, around a clone of `proxy`.
    driver: Arc<HttpProxy<Proxy>>,
    certificate: Option<Arc<Certificate>>,
}

impl Gateway {
    fn new(config: Config, draining: ShutdownWatch) -> Result<Self, ConfigError> {
        let config = Arc::new(config);
        let certificate = config
            .server
            .tls
            .as_ref()
            .map(Certificate::load)
            .transpose()?
            .map(Arc::new);
        let keystone = Arc::new(Client::new(&config.keystone)?);
        let identities = Identities::new(&config, Introspector::new(&config, keystone.clone()));
        let gate = Arc::new(Gate::new(config.policy.clone(), identities));

        let pingora_conf = Arc::new(ServerConf {
            ca_file: keystone.transport.ca_file.clone(),
            // `Attempts` ends the retries.
            max_retries: usize::MAX,
            ..ServerConf::default()
        });
        let proxy = Proxy {
            config,
            gate,
            keystone,
            draining,
        };
        let driver = Arc::new(http_proxy(&pingora_conf, proxy.clone()));
        Ok(Self {
            proxy,
            driver,
            certificate,
        })
    }
}

/// Serves until SIGTERM or SIGINT, and then until the requests under way are done.
pub fn run(source: &Source) -> Result<(), StartError> {
    let config = source.load()?;
    // Where the limit cannot be raised, the old one is still enough to start with.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let log = telemetry::start_logging(config.server.log_format)?;
    let mut builder = match config.server.threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder
        .worker_threads(config.server.threads)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(source, config));
    runtime.shutdown_background();
    log.flush();
    outcome
}

async fn serve(source: &Source, config: Config) -> Result<(), StartError> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    let (draining, closing) = (watch::Sender::new(false), watch::Sender::new(false));
    let gateway =
        Gateway::new(config, draining.subscribe()).map_err(|error| error.in_file(source))?;
    let gateway = Arc::new(gateway);
    let settings = &gateway.proxy.config.server;

    let (traffic, listen) = listener::bind("server.listen", settings.listen)?;
    let admin = settings
        .admin_listen
        .map(|addr| listener::bind("server.admin_listen", addr));
    let (admin, admin_listen) = admin.transpose()?.unzip();
    let keystone = gateway.proxy.keystone.clone();
    keystone.backends.resolve().await;
    tokio::spawn(async move { keystone.backends.watch().await });
    tokio::spawn(reload::on_signal(hangup, source.clone(), gateway.clone()));
    tokio::spawn(listener::serve(
        traffic,
        gateway.clone(),
        closing.subscribe(),
    ));
    if let Some(admin) = admin {
        tokio::spawn(admin::serve(admin, gateway.clone()));
    }
    tracing::info!(
        %listen,
        admin_listen = admin_listen.map(tracing::field::display),
        version = env!("CARGO_PKG_VERSION"),
        "listening",
    );

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("draining");
    draining.send_replace(true);
    // A load balancer needs a moment to see `/readyz` fail and to send its traffic elsewhere.
    tokio::time::sleep(settings.drain_delay).await;
    closing.send_replace(true);
    // The listener and each connection hold a receiver until they end.
    match tokio::time::timeout(settings.drain_timeout, closing.closed()).await {
        Ok(()) => tracing::info!("stopped"),
        Err(_) => tracing::warn!(
            connections = closing.receiver_count(),
            "stopped at the deadline"
        ),
    }
    Ok(())
}
