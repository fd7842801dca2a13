//! The `tracing` layer that writes the gateway's diagnostic messages to standard error.
//!
//! tracing-subscriber's own formatters cannot be used. The JSON one names the time `timestamp`,
//! where the released format has `time`, and both let some control characters through.

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id};
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::format::json_line;
use super::level::is_ours;
use super::{LogTime, Logger};

/// Formats `tracing` events, each with the fields of its span, and passes them to the logger.
pub struct LogLayer {
    pub logger: Arc<Logger>,
    pub filter: Targets,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for LogLayer {
    /// Other crates stay silent at any level, because their events can quote tokens, as those of
    /// `h2` do. pingora logs through the `log` crate instead, whose records reach no logger here.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let target = metadata.target();
        // The debug events of any module need their request's span.
        is_ours(target)
            && (metadata.is_span() || self.filter.would_enable(target, metadata.level()))
    }

    /// This also turns the spans off, unless some module is at `debug`.
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Layer::<S>::max_level_hint(&self.filter)
    }

    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        if let Some(span) = context.span(id) {
            let mut fields = Fields::default();
            attributes.record(&mut fields);
            span.extensions_mut().insert(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields::default();
        fields.push("time", LogTime::now());
        fields.push("level", event.metadata().level().as_str());
        event.record(&mut fields);
        if let Some(span) = context.event_span(event)
            && let Some(of_span) = span.extensions().get::<Fields>()
        {
            fields.0.extend_from_slice(&of_span.0);
        }
        self.logger.write_to_stderr(&json_line(&fields));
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
