//! Logs and metrics.

mod access;
mod format;
mod metrics;
mod sink;

use std::io::{self, IsTerminal};
use std::sync::Arc;

use serde::Deserialize;
use tracing_subscriber::layer::SubscriberExt;

pub use access::Access;
pub use metrics::METRICS;

use format::{Lines, Style};
use sink::Sink;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// Text on a terminal, JSON elsewhere.
    Auto,
    Json,
    Text,
}

/// Sends this crate's `tracing` events to standard error. Flush the result before exiting.
///
/// pingora's own log stays off: it quotes request heads, tokens included.
pub fn start_logging(format: LogFormat) -> io::Result<Arc<Sink>> {
    let style = match format {
        LogFormat::Text => Style::Text,
        LogFormat::Auto if io::stderr().is_terminal() => Style::Text,
        LogFormat::Auto | LogFormat::Json => Style::Json,
    };
    let sink = Sink::start(io::stderr())?;
    let subscriber = tracing_subscriber::registry().with(Lines {
        style,
        sink: sink.clone(),
    });
    tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
    Ok(sink)
}
