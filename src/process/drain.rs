//! Graceful shutdown, which stops accepting connections and lets the requests in flight finish.

use std::future::pending;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::config;
use crate::connections::Shutdown;
use crate::telemetry::Logger;

/// How long slow clients may delay the next process during a socket-activated restart.
const HANDOVER: Duration = Duration::from_millis(3500);
/// The time allowed for writing replies that are ready.
const REPLY_GRACE: Duration = Duration::from_millis(300);

/// The process that owns the listening socket.
#[derive(Clone, Copy)]
pub enum SocketOwner {
    Gateway,
    /// systemd keeps the socket open, and new connections wait in it until the next process starts.
    ServiceManager,
}

/// Drains the connections, and logs how the gateway stopped.
pub async fn run(
    shutdown: &Shutdown,
    logger: &Logger,
    settings: &config::Server,
    mut accepting: JoinSet<()>,
    socket_owner: SocketOwner,
) {
    let started = Instant::now();
    shutdown.draining.cancel();
    shutdown.connections.close();
    match socket_owner {
        SocketOwner::Gateway => {
            tracing::info!("draining");
            // A load balancer needs a moment to see `/readyz` fail and to send its traffic elsewhere.
            sleep(settings.drain_delay).await;
            accepting.shutdown().await;
        }
        SocketOwner::ServiceManager => {
            accepting.shutdown().await;
            tracing::info!("draining");
            let delay = settings.drain_delay.min(HANDOVER / 2);
            let _ = timeout(delay, shutdown.connections.wait()).await;
        }
    }

    shutdown.closing.cancel();
    let handover_is_due = async {
        match socket_owner {
            SocketOwner::Gateway => pending().await,
            SocketOwner::ServiceManager => only_slow_clients_are_left(shutdown, started).await,
        }
    };
    let all_have_finished = tokio::select! {
        biased;
        () = shutdown.connections.wait() => true,
        () = handover_is_due => false,
        () = sleep(settings.drain_timeout) => false,
    };
    if all_have_finished {
        logger.log_stopped();
        return;
    }

    let connections = shutdown.connections.len();
    shutdown.deadline.cancel();
    let _ = timeout(REPLY_GRACE, shutdown.connections.wait()).await;
    logger.log_stopped_at_deadline(connections);
}

/// Completes when the handover time is over and no request is waiting for Keystone.
async fn only_slow_clients_are_left(shutdown: &Shutdown, started: Instant) {
    sleep_until(started + HANDOVER).await;
    shutdown.calls.close();
    shutdown.calls.wait().await;
    sleep(REPLY_GRACE).await;
}
