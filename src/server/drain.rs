//! The steps from a signal to the exit.

use std::future::pending;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config;

/// How long clients may keep a successor waiting, before the last steps.
const HANDOVER: Duration = Duration::from_millis(3500);
/// For writing replies that are ready.
const LAST_WORDS: Duration = Duration::from_millis(300);

#[derive(Clone, Default)]
pub struct Drain {
    /// From here on `/readyz` fails, and each reply closes its connection.
    pub draining: CancellationToken,
    /// Idle connections close.
    pub closing: CancellationToken,
    /// The requests that are left get 503, and so their log lines.
    pub deadline: CancellationToken,
    pub connections: TaskTracker,
    /// The requests that wait for Keystone, and not for their clients.
    pub calls: TaskTracker,
}

impl Drain {
    /// With a successor, new connections wait in the manager's socket until this has ended.
    pub async fn run(
        &self,
        settings: &config::Server,
        mut accepting: JoinSet<()>,
        has_successor: bool,
    ) {
        let handover = Instant::now() + HANDOVER;
        self.draining.cancel();
        self.connections.close();
        if has_successor {
            accepting.shutdown().await;
            tracing::info!("draining");
            let _ = timeout(
                settings.drain_delay.min(HANDOVER / 2),
                self.connections.wait(),
            )
            .await;
        } else {
            tracing::info!("draining");
            // A load balancer needs a moment to see `/readyz` fail and to send its traffic elsewhere.
            sleep(settings.drain_delay).await;
            accepting.shutdown().await;
        }
        self.closing.cancel();
        let only_clients_are_slow = async {
            if !has_successor {
                return pending().await;
            }
            sleep_until(handover).await;
            self.calls.close();
            self.calls.wait().await;
            sleep(LAST_WORDS).await;
        };
        tokio::select! {
            biased;
            () = self.connections.wait() => return tracing::info!("stopped"),
            () = only_clients_are_slow => {}
            () = sleep(settings.drain_timeout) => {}
        }
        let connections = self.connections.len();
        self.deadline.cancel();
        let _ = timeout(LAST_WORDS, self.connections.wait()).await;
        tracing::warn!(connections, "stopped at the deadline");
    }
}
