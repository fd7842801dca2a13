//! Runs the mock Keystone as a program, for the tests and benchmarks that are written in Python.

#[expect(dead_code, reason = "only the Rust tests use all of the mock")]
#[path = "mod.rs"]
mod mock;

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use mock::{Keystone, Route};

#[derive(Parser)]
struct Options {
    /// The address to listen on
    listen: SocketAddr,
    /// The number of calls that are worked on at once
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    workers: u16,
    /// How long each call occupies a worker
    #[arg(long, default_value = "0s", value_parser = humantime::parse_duration)]
    call_time: Duration,
}

/// The time at which each worker is next idle. Calls are served in the order of their arrival, even
/// if their client has gone.
struct Workers(Mutex<Vec<Instant>>);

impl Workers {
    fn work_for(&self, duration: Duration) {
        let now = Instant::now();
        let mut idle_at = self.0.lock().unwrap();
        let worker = idle_at.iter_mut().min().unwrap();
        *worker = now.max(*worker) + duration;
        let wait = *worker - now;
        drop(idle_at);
        thread::sleep(wait);
    }
}

fn main() -> std::io::Result<()> {
    let options = Options::parse();
    let listener = TcpListener::bind(options.listen)?;
    // The standard library's backlog of 128 would drop the connections of a burst.
    socket2::SockRef::from(&listener).listen(4096)?;
    let keystone = Keystone::serve(listener);
    let workers = Arc::new(Workers(Mutex::new(vec![
        Instant::now();
        options.workers.into()
    ])));
    for (route, duration) in [
        (Route::Health, Duration::ZERO),
        (Route::Login, options.call_time),
        (Route::Validation, options.call_time),
        (Route::List, options.call_time),
        (Route::Other, options.call_time),
    ] {
        let workers = workers.clone();
        keystone.on(route, move |_, usual| {
            workers.work_for(duration);
            usual
        });
    }
    loop {
        thread::park();
    }
}
