//! Signal handlers.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Makes a write beyond the limit on a file's size fail, as it does on a full disk. By default it
/// would end the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw())).map(drop)
}

/// Returns a future that completes on SIGTERM, SIGINT or SIGQUIT, which is nginx's graceful stop.
pub fn stop() -> io::Result<impl Future<Output = ()>> {
    // Ignore the signals that log rotation scripts send. A handler stays installed when its stream
    // is dropped.
    drop(signal(SignalKind::user_defined1())?);
    drop(signal(SignalKind::user_defined2())?);
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut quit = signal(SignalKind::quit())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
        }
    })
}

/// Returns the stream of SIGHUP signals.
pub fn hangup() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}
