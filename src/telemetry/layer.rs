//! The `tracing` layer that writes the gateway's diagnostic messages to standard error.
//!
//! tracing-subscriber's own formatters cannot be used. The JSON one names the time `timestamp`,
//! where the released format has `time`, and both let some control characters through.

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

use super::format::json_line;
use super::{LogTime, Logger};

/// Formats `tracing` events, and passes them to the logger.
pub struct LogLayer(pub Arc<Logger>);

impl<S: Subscriber> Layer<S> for LogLayer {
    /// Other crates stay silent, because pingora's messages quote request heads and their tokens.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        fields.push("time", LogTime::now());
        fields.push("level", event.metadata().level().as_str());
        event.record(&mut fields);
        self.0.write_to_stderr(&json_line(&fields));
    }
}

/// The fields of one event, in the order in which they are written.
#[derive(Default)]
struct Fields(Vec<(&'static str, Value)>);

impl Fields {
    fn push(&mut self, name: &'static str, value: impl Serialize) {
        let value = serde_json::to_value(value).unwrap_or_default();
        self.0.push((name, value));
    }
}

impl Serialize for Fields {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.push(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.push(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.push(field.name(), format!("{value:?}"));
    }
}
