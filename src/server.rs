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
mod drain;
mod frames;
mod front;
mod http1;
mod http2;
mod reload;
mod renewal;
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
use tokio::time::timeout;

use crate::config::{Config, ConfigError, Source};
use crate::gate::Gate;
use crate::identity::Identities;
use crate::keystone::{HealthCheck, Introspector, ServiceAccount};
use crate::proxy::Proxy;
use crate::shares::Shares;
use crate::telemetry;
use crate::upstream::{Client, discover};
use accept::{ListenError, bind};
use admin::Admin;
use drain::Drain;
use front::Front;
use reload::Reloader;
use renewal::Renewal;
use tls::Certificate;
use traffic::{Traffic, descriptor_limits};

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
    let (drain, (connections, descriptors)) = (
        Drain::default(),
        descriptor_limits(settings.max_connections),
    );

    let in_file = |error: ConfigError| error.in_file(source);
    let certificate = settings.tls.as_ref().map(Certificate::load).transpose();
    let certificate = certificate.map_err(in_file)?.map(Arc::new);
    let keystone = Arc::new(Client::new(&config.keystone, descriptors).map_err(in_file)?);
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
        proxy: Proxy::new(
            &config,
            gate.clone(),
            memory.clone(),
            drain.draining.clone(),
            drain.calls.clone(),
        ),
        settings: settings.clone(),
        drain: drain.clone(),
    };
    let acceptor = certificate.clone().map(Certificate::acceptor);
    let traffic = Arc::new(Traffic::new(front, acceptor, memory, connections));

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
            draining: drain.draining.clone(),
        };
        tokio::spawn(Arc::new(admin).serve(listener));
    }
    let reloader = Reloader {
        source: source.clone(),
        running: config,
        gate,
        account,
        renewal: Renewal::new(certificate, keystone.clone()),
    };
    tokio::spawn(reloader.run(hangup));
    first_backends(&keystone, first_lookups).await;
    let accept = |listener| traffic.clone().serve(listener);
    let accepting: JoinSet<_> = listeners.into_iter().map(accept).collect();

    systemd::notify("READY=1");
    stop.await;
    systemd::notify("STOPPING=1");
    drain.run(&settings, accepting, has_successor).await;
    Ok(())
}

/// Clients wait in the listener's queue until there is a backend to send them to, or none to be had.
async fn first_backends(keystone: &Client, mut first_lookups: oneshot::Receiver<()>) {
    const LOOK_INTERVAL: Duration = Duration::from_millis(10);
    while timeout(LOOK_INTERVAL, &mut first_lookups).await.is_err()
        && !keystone.backends.any_is_healthy()
    {}
}

/// The real ones, which differ from the config's for port 0.
fn addresses(listeners: &[TcpListener]) -> Option<String> {
    let address = |listener: &TcpListener| Some(listener.local_addr().ok()?.to_string());
    (listeners.iter().filter_map(address)).reduce(|all, next| all + "," + &next)
}
