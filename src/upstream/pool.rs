//! Idle connections to one backend, which are not kept for long.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

use super::Backend;
use crate::lock::lock;

const CAPACITY: usize = 256;
/// Under uWSGI a connection holds a worker for as long as it is open, busy or idle, and new ones
/// wait. So it is the age that is limited, which under load still saves nearly every connect.
const MAX_AGE: Duration = Duration::from_millis(500);
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Pool(Mutex<Vec<(Stream, Instant)>>);

/// A connection's way back into its pool.
pub struct Lease {
    pool: Arc<Pool>,
    opened: Instant,
}

impl Pool {
    /// The most recently used connection, or else the lease for a new one.
    pub fn take(self: &Arc<Self>) -> (Option<Stream>, Lease) {
        let mut idle = std::iter::from_fn(|| lock(&self.0).pop());
        let found = idle.find_map(|mut idle| is_usable(&mut idle).then_some(idle));
        let (stream, opened) = found.unzip();
        let lease = Lease {
            pool: self.clone(),
            opened: opened.unwrap_or_else(Instant::now),
        };
        (stream, lease)
    }

    /// Closes an idle connection, if there is one, and so frees the worker that it may hold.
    pub fn close_one(&self) -> bool {
        lock(&self.0).pop().is_some()
    }
}

impl Lease {
    pub fn give_back(self, stream: Stream) {
        let mut idle = lock(&self.pool.0);
        if idle.len() < CAPACITY {
            idle.push((stream, self.opened));
        }
    }
}

pub async fn sweep(backend: Arc<Backend>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        for pool in [&backend.client_pool, &backend.own_pool] {
            lock(&pool.0).retain_mut(is_usable);
        }
    }
}

/// Whatever an idle connection has to say, its end or bytes that nobody asked for, spoils it.
fn is_usable((stream, opened): &mut (Stream, Instant)) -> bool {
    opened.elapsed() < MAX_AGE
        && tokio::task::unconstrained(stream.read(&mut [0]))
            .now_or_never()
            .is_none()
}
