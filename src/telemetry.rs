//! What the gateway tells its operator: the log on standard error, and the Prometheus metrics.

mod access;
mod format;
mod metrics;
mod output;
mod record;
mod sink;

use std::io::{self, IsTerminal};

use serde::Deserialize;
use tracing_subscriber::layer::SubscriberExt;

pub use access::{Access, HIDDEN};
pub use metrics::{CLIENT_GONE, METRICS};
pub use record::Record;

use format::{Lines, Style};
use output::Output;
pub use sink::SINK;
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
/// A field of bytes is JSON as it is. Two flags steer a line, and do not appear in it:
///
/// - `is_kept` keeps it from being dropped. It is for a line that has room reserved, or that no
///   client can cause.
/// - `is_numbered` gives it `run` and the next `seq`, even if it is then dropped.
///
/// pingora's own log stays off: it quotes request heads, tokens included.
pub fn start_logging(format: LogFormat) -> io::Result<&'static Sink> {
    let style = match format {
        LogFormat::Text => Style::Text,
        LogFormat::Auto if io::stderr().is_terminal() => Style::Text,
        LogFormat::Auto | LogFormat::Json => Style::Json,
    };
    SINK.start(Output::standard_error()?)?;
    let subscriber = tracing_subscriber::registry().with(Lines::new(style));
    tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
    Ok(&SINK)
}
