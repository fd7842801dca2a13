//! The signals that operators and their tools send.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Ends at a signal to stop. SIGQUIT is nginx's graceful one.
pub fn stop() -> io::Result<impl Future<Output = ()>> {
    // Log rotation sends these, and a handler stays installed when its stream is dropped.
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

pub fn hangup() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}
