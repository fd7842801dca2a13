//! The server process: start-up, signals, reloads, the admin listener and graceful shutdown.

mod admin;
mod components;
mod descriptors;
mod drain;
mod reload;
mod signals;
mod systemd;
mod tls_reload;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::{Config, ConfigError, ConfigSource};
use crate::connections::{ListenError, bind};
use crate::telemetry::{Logger, LoggerError};
use crate::upstream::{Upstream, discover};
use admin::Admin;
use components::Components;
use drain::SocketOwner;
use reload::Reloader;

/// How long the start waits for DNS. It is enough for one nameserver that does not answer.
const MAX_WAIT_FOR_BACKENDS: Duration = Duration::from_secs(7);

/// The reason why the gateway could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Log(#[from] LoggerError),
    #[error("cannot use a passed socket: {0}")]
    SocketActivation(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Serves until a signal stops the gateway, and then waits for the requests in flight.
pub fn run(source: &ConfigSource) -> Result<(), StartError> {
    let config = source.load()?;
    let activated = systemd::activated_listeners().map_err(StartError::SocketActivation)?;
    let runtime = runtime(config.server.threads)?;
    runtime.block_on(async { signals::survive_file_size_limit() })?;
    let logger = Logger::start(config.server.log_format, config.audit_log.as_ref())?;
    let outcome = runtime.block_on(serve(source, config, activated, logger.clone()));
    runtime.shutdown_background();
    logger.flush();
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
    source: &ConfigSource,
    config: Config,
    activated: Vec<std::net::TcpListener>,
    logger: Arc<Logger>,
) -> Result<(), StartError> {
    let stop = signals::stop()?;
    let hangup = signals::hangup()?;
    let components =
        Components::new(&config, logger.clone()).map_err(|error| error.in_file(source))?;

    let mut listeners = Vec::new();
    for listener in activated {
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
    let client = components.client.clone();
    tokio::spawn(discover(
        config.keystone.clone(),
        components.upstream.clone(),
        move |backend| client.clone().monitor(backend),
        all_looked_up.clone(),
    ));
    let urls = Vec::from_iter(config.keystone.urls.iter().map(ToString::to_string));
    logger.log_listening(
        addresses(&listeners),
        addresses(admin_listener.as_slice()),
        urls.join(","),
    );
    components.active_policy.log();
    tokio::spawn(components.active_policy.clone().log_periodically());
    tokio::spawn(logger.clone().renew_budgets_periodically());
    if let Some(listener) = admin_listener {
        tokio::spawn(Admin::new(&components).serve(listener));
    }
    tokio::spawn(Reloader::new(source, &config, &components).run(hangup));

    let backends = wait_for_backends(&components.upstream, &all_looked_up);
    let _ = timeout(MAX_WAIT_FOR_BACKENDS, backends).await;
    let mut accepting = JoinSet::new();
    for socket in listeners {
        accepting.spawn(components.listener.clone().serve(socket));
    }

    systemd::notify("READY=1");
    stop.await;
    systemd::notify("STOPPING=1");
    drain::run(
        &components.shutdown,
        &logger,
        &config.server,
        accepting,
        socket_owner,
    )
    .await;
    Ok(())
}

/// Waits until a backend is healthy or every name has been looked up. Until then, clients wait in
/// the listen queue.
async fn wait_for_backends(upstream: &Upstream, all_looked_up: &CancellationToken) {
    const POLL_INTERVAL: Duration = Duration::from_millis(10);
    while !all_looked_up.is_cancelled() && !upstream.backends.any_is_ready() {
        let _ = timeout(POLL_INTERVAL, all_looked_up.cancelled()).await;
    }
}

/// Returns the bound addresses, which differ from the configured ones if the port is 0.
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
