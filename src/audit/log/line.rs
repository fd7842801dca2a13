//! The fields of a request's lines that describe its HTTP exchange.

use std::borrow::Cow;

use http::HeaderValue;
use pingora::http::ResponseHeader;

use super::RequestLog;
use crate::exchange::request_line;
use crate::reply::{REQUEST_ID, is_request_id, new_request_id};
use crate::request::head::RequestLine;
use crate::request::{Rejection, path};
use crate::telemetry::{AuditEvent, Count, EventKind, Text, redact};

/// nginx's status for a client that closed the request before it got a reply.
pub const NO_REPLY: u16 = 499;

/// What the log needs from a reply's head.
pub struct ReplySummary {
    pub(super) status: u16,
    request_id: Option<HeaderValue>,
}

impl ReplySummary {
    /// Copies the status and the request id from `head`.
    pub fn of(head: &ResponseHeader) -> Self {
        Self {
            status: head.status.as_u16(),
            request_id: head.headers.get(&REQUEST_ID).cloned(),
        }
    }

    pub(super) fn request_id(&self) -> Option<Cow<'_, str>> {
        let id = self.request_id.as_ref()?.to_str().ok()?;
        Some(redact::id(id))
    }
}

impl RequestLog<'_> {
    /// Returns the `write started` event.
    pub(super) fn start_line(&self) -> AuditEvent<'_> {
        let mut line = AuditEvent::default();
        self.describe(&mut line);
        line.kind = EventKind::WriteStarted;
        line.outcome = None;
        line
    }

    /// Calls `log` with the `request` line. The line is large, so it is not returned.
    pub(super) fn with_request_line<T>(
        &self,
        reply: Option<&ReplySummary>,
        error: Option<&'static str>,
        log: impl FnOnce(&mut AuditEvent) -> T,
    ) -> T {
        let status = reply.map_or(NO_REPLY, |reply| reply.status);
        let mut line = AuditEvent::default();
        self.describe(&mut line);
        line.status = Some(Count(status.into()));
        line.duration_ms = Some(self.started.elapsed().as_micros() as f64 / 1000.0);
        line.request_id = Some(match reply.and_then(ReplySummary::request_id) {
            Some(id) => id.into(),
            None => new_request_id().into(),
        });
        line.error = error.map(Text::from);
        log(&mut line)
    }

    /// Fills in the fields that all lines of this request share.
    fn describe<'a>(&'a self, line: &mut AuditEvent<'a>) {
        let RequestLine { method, target } = match self.parsed {
            // A head that did not parse could contain anything, including a secret.
            Err(rejected) if rejected.rejection == Rejection::Malformed => RequestLine::default(),
            _ => request_line(self.parsed),
        };
        line.client = Some(match self.parsed {
            Ok(request) => request.client_text.as_str().into(),
            Err(rejected) => rejected.client.to_string().into(),
        });
        line.method = Some(as_text(method, redact::id));
        line.path = Some(as_text(path::encoded(target), redact::path));
        line.global_request_id = self.global_request_id().map(Text::from);
        line.span_id = self.span_id.as_deref().map(Text::from);
        self.facts.describe(line);
    }

    /// Returns the id with which the client links this request to those of other services.
    fn global_request_id(&self) -> Option<&str> {
        let headers = &self.parsed.as_ref().ok()?.head.headers;
        let id = headers.get(&REQUEST_ID)?.to_str().ok()?;
        is_request_id(id).then_some(id)
    }
}

/// Decodes a part of the request line, and redacts it.
fn as_text(bytes: &[u8], redact: fn(&str) -> Cow<'_, str>) -> Text<'_> {
    match str::from_utf8(bytes) {
        Ok(text) => redact(text).into(),
        Err(_) => redact(&String::from_utf8_lossy(bytes)).into_owned().into(),
    }
}
