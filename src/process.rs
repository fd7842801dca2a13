//! The life of the serving process: its start, signals, reloads, the admin port and its shutdown.

mod admin;
mod descriptors;
mod drain;
mod parts;
mod reload;
mod renewal;
mod signals;
mod systemd;

use std::io;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::{Config, ConfigError, Source};
use crate::connections::{ListenError, bind};
use crate::telemetry;
use crate::upstream::{Upstream, discover};
use admin::Admin;
use drain::SocketOwner;
use parts::Parts;
use reload::Reloader;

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
    let runtime = runtime(config.server.threads)?;
    let outcome = runtime.block_on(serve(source, config, passed));
    runtime.shutdown_background();
    log.flush();
    outcome
}

fn runtime(threads: usize) -> io::Result<Runtime> {
    let mut builder = if threads == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    builder.worker_threads(threads).enable_all().build()
}

async fn serve(
    source: &Source,
    config: Config,
    passed: Vec<std::net::TcpListener>,
) -> Result<(), StartError> {
    let stop = signals::stop()?;
    let hangup = signals::hangup()?;
    let parts = Parts::new(&config).map_err(|error| error.in_file(source))?;

    let mut listeners = Vec::new();
    for listener in passed {
        listeners.push(TcpListener::from_std(listener)?);
    }
    let mut socket_owner = SocketOwner::ServiceManager;
    if listeners.is_empty() {
        listeners.push(bind("server.listen", config.server.listen)?);
        socket_owner = SocketOwner::Gateway;
    }
    let admin_listener = match config.server.admin_listen {
        Some(address) => Some(bind("server.admin_listen", address)?),
        None => None,
    };

    let all_looked_up = CancellationToken::new();
    let health = parts.health.clone();
    tokio::spawn(discover(
        config.keystone.clone(),
        parts.upstream.clone(),
        move |backend| health.clone().run(backend),
        all_looked_up.clone(),
    ));
    tracing::info!(
        is_kept = true,
        is_numbered = true,
        listen = addresses(&listeners),
        admin_listen = addresses(admin_listener.as_slice()),
        version = env!("CARGO_PKG_VERSION"),
        "listening",
    );
    parts.rules.announce();
    tokio::spawn(parts.rules.clone().keep_announcing());
    if let Some(listener) = admin_listener {
        tokio::spawn(Admin::new(&parts).serve(listener));
    }
    tokio::spawn(Reloader::new(source, &config, &parts).run(hangup));

    wait_for_backends(&parts.upstream, &all_looked_up).await;
    let mut accepting = JoinSet::new();
    for listener in listeners {
        accepting.spawn(parts.traffic.clone().serve(listener));
    }

    systemd::notify("READY=1");
    stop.await;
    systemd::notify("STOPPING=1");
    drain::run(&parts.shutdown, &config.server, accepting, socket_owner).await;
    Ok(())
}

/// Clients wait in the listener's queue until there is a backend to send them to, or none to be had.
async fn wait_for_backends(upstream: &Upstream, all_looked_up: &CancellationToken) {
    const LOOK_INTERVAL: Duration = Duration::from_millis(10);
    while !all_looked_up.is_cancelled() && !upstream.backends.any_is_healthy() {
        let _ = timeout(LOOK_INTERVAL, all_looked_up.cancelled()).await;
    }
}

/// The addresses that are really listened on, which differ from the config's for port 0.
fn addresses(listeners: &[TcpListener]) -> Option<String> {
    if listeners.is_empty() {
        return None;
    }
    let addresses = listeners
        .iter()
        .filter_map(|listener| listener.local_addr().ok());
    let texts: Vec<_> = addresses.map(|address| address.to_string()).collect();
    Some(texts.join(","))
}
