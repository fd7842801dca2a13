//! Idle connections to one backend. pingora's pool spends a task and a system call on each reuse.

use std::sync::Mutex;

use futures_util::FutureExt;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

use crate::lock;

const CAPACITY: usize = 256;

#[derive(Default)]
pub struct Pool(Mutex<Vec<Stream>>);

impl Pool {
    /// The most recently used connection, which is the least likely to be closing.
    pub fn take(&self) -> Option<Stream> {
        loop {
            let mut stream = lock(&self.0).pop()?;
            if is_quiet(&mut stream) {
                return Some(stream);
            }
        }
    }

    pub fn put(&self, stream: Stream) {
        let mut idle = lock(&self.0);
        if idle.len() < CAPACITY {
            idle.push(stream);
        }
    }

    /// Closes the connections that Keystone has closed.
    pub fn sweep(&self) {
        lock(&self.0).retain_mut(is_quiet);
    }
}

/// Whatever an idle connection has to say, its end or bytes that nobody asked for, spoils it.
fn is_quiet(stream: &mut Stream) -> bool {
    tokio::task::unconstrained(stream.read(&mut [0]))
        .now_or_never()
        .is_none()
}
