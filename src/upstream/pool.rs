//! Keeps idle connections to one backend, for half a second at most.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

use super::Backend;
use crate::util::lock;

const CAPACITY: usize = 256;
/// Under uWSGI a connection holds a worker for as long as it is open, busy or idle, and new ones
/// wait. So it is the age that is limited, which under load still saves nearly every connect.
const MAX_AGE: Duration = Duration::from_millis(500);
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Pool {
    /// The most recently used is the last.
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    stream: Stream,
    opened: Instant,
}

/// A connection's way back into its pool.
pub struct Lease {
    pool: Arc<Pool>,
    opened: Instant,
}

impl Pool {
    /// The most recently used connection that is still good.
    pub fn take(self: &Arc<Self>) -> Option<(Stream, Lease)> {
        loop {
            let mut idle = lock(&self.idle).pop()?;
            if idle.is_usable() {
                return Some((idle.stream, self.lease(idle.opened)));
            }
        }
    }

    pub fn lease(self: &Arc<Self>, opened: Instant) -> Lease {
        Lease {
            pool: self.clone(),
            opened,
        }
    }

    /// Closes an idle connection, and tells whether there was one.
    pub fn close_one(&self) -> bool {
        lock(&self.idle).pop().is_some()
    }
}

impl Lease {
    pub fn give_back(self, stream: Stream) {
        let mut idle = lock(&self.pool.idle);
        if idle.len() < CAPACITY {
            idle.push(Idle {
                stream,
                opened: self.opened,
            });
        }
    }
}

impl Idle {
    fn is_usable(&mut self) -> bool {
        self.opened.elapsed() < MAX_AGE && self.is_silent()
    }

    /// The connection's end spoils it, and so do bytes that nobody has asked for.
    fn is_silent(&mut self) -> bool {
        let mut byte = [0];
        let read = tokio::task::unconstrained(self.stream.read(&mut byte));
        read.now_or_never().is_none()
    }
}

/// Closes the backend's idle connections as they grow old or break.
pub async fn sweep(backend: Arc<Backend>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        for pool in [&backend.client_pool, &backend.own_pool] {
            lock(&pool.idle).retain_mut(Idle::is_usable);
        }
    }
}
