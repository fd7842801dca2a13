//! A pool of idle connections to one backend.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

use super::Backend;
use crate::util::lock;

const CAPACITY: usize = 256;
/// The maximum age of a pooled connection. Under uWSGI an open connection occupies a worker even
/// while it is idle, so the limit is on age and not on idle time. Under load, nearly every request
/// still reuses a connection.
const MAX_AGE: Duration = Duration::from_millis(500);
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

/// The idle connections to one backend.
#[derive(Default)]
pub struct Pool {
    /// The most recently used is the last.
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    stream: Stream,
    opened: Instant,
}

/// The right to return a connection to its pool.
pub struct Lease {
    pool: Arc<Pool>,
    opened: Instant,
}

impl Pool {
    /// Removes and returns the most recently used connection that is still usable.
    pub fn take(self: &Arc<Self>) -> Option<(Stream, Lease)> {
        loop {
            let mut idle = lock(&self.idle).pop()?;
            if idle.is_usable() {
                return Some((idle.stream, self.lease(idle.opened)));
            }
        }
    }

    /// Creates the lease for a new connection.
    pub fn lease(self: &Arc<Self>, opened: Instant) -> Lease {
        Lease {
            pool: self.clone(),
            opened,
        }
    }

    /// Closes one idle connection. Returns whether there was one.
    pub fn close_one(&self) -> bool {
        lock(&self.idle).pop().is_some()
    }
}

impl Lease {
    /// Returns `stream` to the pool, or closes it if the pool is full.
    pub fn release(self, stream: Stream) {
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
        self.opened.elapsed() < MAX_AGE && self.has_no_input()
    }

    /// Returns false if the backend has closed the connection or sent unsolicited bytes.
    fn has_no_input(&mut self) -> bool {
        let mut byte = [0];
        let read = tokio::task::unconstrained(self.stream.read(&mut byte));
        read.now_or_never().is_none()
    }
}

/// Periodically closes the backend's idle connections that are too old or broken.
pub async fn sweep(backend: Arc<Backend>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        for pool in [&backend.client_pool, &backend.internal_pool] {
            lock(&pool.idle).retain_mut(Idle::is_usable);
        }
    }
}
