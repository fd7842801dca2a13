//! Puts the gateway together and runs it until it is told to stop.
//!
//! The listener and the connection loops are the gateway's own. pingora's `Server` cannot bound a
//! head's size or its total time, hides `Content-Length` beside `Transfer-Encoding`, and on SIGTERM
//! waits for a fixed time whether or not requests are left.

pub mod accept;
mod admin;
mod admission;
mod client_stream;
mod connection;
mod front;
mod http1;
mod http2;
mod reload;
mod signals;
mod socket;
mod systemd;
pub mod tls;
mod traffic;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{self, Config, ConfigError, Source};
use crate::gate::Gate;
use crate::identity::Identities;
use crate::keystone::{HealthCheck, Introspector, ServiceAccount};
use crate::proxy::Proxy;
use crate::shares::Shares;
use crate::telemetry;
use crate::upstream::{Client, discover};
use accept::{ListenError, bind};
use admin::Admin;
use front::Front;
use reload::Reloader;
use tls::Certificate;
use traffic::Traffic;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("cannot use a passed socket: {0}")]
    Passed(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Serves until it is told to stop, and then until the requests under way are done.
pub fn run(source: &Source) -> Result<(), StartError> {
    let config = source.load()?;
    let passed = systemd::passed_listeners().map_err(StartError::Passed)?;
    let log = telemetry::start_logging(config.server.log_format)?;
    let mut builder = match config.server.threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder
        .worker_threads(config.server.threads)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(source, config, passed));
    runtime.shutdown_background();
    log.flush();
    outcome
}

async fn serve(
    source: &Source,
    config: Config,
    passed: Vec<std::net::TcpListener>,
) -> Result<(), StartError> {
    let stop = signals::stop()?;
    let hangup = signals::hangup()?;
    let settings = config.server.clone();
    let (draining, closing) = (CancellationToken::new(), CancellationToken::new());

    let in_file = |error: ConfigError| error.in_file(source);
    let certificate = settings.tls.as_ref().map(Certificate::load).transpose();
    let certificate = certificate.map_err(in_file)?.map(Arc::new);
    let keystone = Arc::new(Client::new(&config.keystone).map_err(in_file)?);
    let health = Arc::new(HealthCheck {
        client: keystone.clone(),
        config: config.keystone.clone(),
    });
    let account = (config.credentials.clone())
        .map(|credentials| Arc::new(ServiceAccount::new(credentials, health.clone())));
    let introspector = Introspector {
        client: keystone.clone(),
        account: account.clone(),
    };
    let identities = Arc::new(Identities::new(&config, introspector));
    let gate = Arc::new(Gate::new(&config, identities.clone(), keystone.clone()));
    let memory = Shares::new("memory", settings.memory_bytes());
    let front = Front {
        proxy: Proxy::new(&config, gate.clone(), memory.clone(), draining.clone()),
        settings: settings.clone(),
        closing: closing.clone(),
    };
    let acceptor = certificate.clone().map(Certificate::acceptor);
    let traffic = Arc::new(Traffic::new(front, acceptor, memory));

    let has_successor = !passed.is_empty();
    let listeners = match has_successor {
        true => (passed.into_iter().map(TcpListener::from_std)).collect::<io::Result<_>>()?,
        false => vec![bind("server.listen", settings.listen)?],
    };
    let admin_listener = (settings.admin_listen).map(|addr| bind("server.admin_listen", addr));
    let admin_listener = admin_listener.transpose()?;
    let (begun, first_lookups) = oneshot::channel();
    let watch = move |backend| health.clone().repeat(backend);
    tokio::spawn(discover(
        config.keystone.clone(),
        keystone.clone(),
        watch,
        begun,
    ));
    tracing::info!(
        listen = addresses(&listeners),
        admin_listen = addresses(admin_listener.as_slice()),
        version = env!("CARGO_PKG_VERSION"),
        "listening",
    );
    if let Some(listener) = admin_listener {
        let admin = Admin {
            keystone: keystone.clone(),
            identities,
            certificate: certificate.clone(),
            draining: draining.clone(),
        };
        tokio::spawn(Arc::new(admin).serve(listener));
    }
    let reloader = Reloader {
        source: source.clone(),
        running: config,
        gate,
        account,
        certificate,
    };
    tokio::spawn(Arc::new(reloader).on_signal(hangup));
    first_backends(&keystone, first_lookups).await;
    let connections = TaskTracker::new();
    let accept = |listener| traffic.clone().serve(listener, connections.clone());
    let accepting: JoinSet<_> = listeners.into_iter().map(accept).collect();

    systemd::notify("READY=1");
    stop.await;
    systemd::notify("STOPPING=1");
    draining.cancel();
    drain(&settings, accepting, connections, closing, has_successor).await;
    Ok(())
}

/// Clients wait in the listener's queue until there is a backend to send them to, or none to be had.
async fn first_backends(keystone: &Client, mut first_lookups: oneshot::Receiver<()>) {
    const LOOK_INTERVAL: Duration = Duration::from_millis(10);
    while timeout(LOOK_INTERVAL, &mut first_lookups).await.is_err()
        && !keystone.backends.any_is_healthy()
    {}
}

async fn drain(
    settings: &config::Server,
    mut accepting: JoinSet<()>,
    connections: TaskTracker,
    closing: CancellationToken,
    has_successor: bool,
) {
    connections.close();
    if has_successor {
        // New connections wait in the manager's socket, so the sooner this ends the better.
        accepting.shutdown().await;
        tracing::info!("draining");
        let _ = timeout(settings.drain_delay, connections.wait()).await;
    } else {
        tracing::info!("draining");
        // A load balancer needs a moment to see `/readyz` fail and to send its traffic elsewhere.
        sleep(settings.drain_delay).await;
        accepting.shutdown().await;
    }
    closing.cancel();
    match timeout(settings.drain_timeout, connections.wait()).await {
        Ok(()) => tracing::info!("stopped"),
        Err(_) => tracing::warn!(connections = connections.len(), "stopped at the deadline"),
    }
}

/// The real ones, which differ from the config's for port 0.
fn addresses(listeners: &[TcpListener]) -> Option<String> {
    let address = |listener: &TcpListener| Some(listener.local_addr().ok()?.to_string());
    (listeners.iter().filter_map(address)).reduce(|all, next| all + "," + &next)
}
