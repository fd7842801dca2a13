//! The logging of one request, including the waits that put its audit events ahead of its effects.

use std::time::Instant;

use http::HeaderValue;
use pingora::http::ResponseHeader;

use super::downstream::{ParsedHead, client_address, request_line};
use crate::authz::{Abort, Record};
use crate::reply::{REQUEST_ID, is_request_id, new_request_id};
use crate::request::Rejection;
use crate::request::head::RequestLine;
use crate::request::path;
use crate::telemetry::{AuditEvent, Count, EventKind, Logger, METRICS, Receipt, Text, redact};

/// nginx's status for a client that closed the request before it got a reply.
const NO_REPLY: u16 = 499;

/// Writes the events of one request. Each request gets exactly one `request` line.
pub struct RequestLog<'a> {
    pub record: Record,
    logger: &'a Logger,
    parsed: &'a ParsedHead,
    started: Instant,
    /// The sequence number of the request's `write started` event.
    started_seq: Option<u64>,
    /// The sequence number of the `request` event, if it was logged ahead of the reply.
    request_seq: Option<u64>,
    /// The `error` field of that event.
    logged_error: Option<&'static str>,
    is_decision_counted: bool,
}

/// What the log needs from a reply's head.
pub struct ReplySummary {
    status: u16,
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
}

impl<'a> RequestLog<'a> {
    /// Starts the clock for a request whose head has arrived.
    pub fn new(logger: &'a Logger, parsed: &'a ParsedHead) -> Self {
        Self {
            record: Record::new(request_line(parsed).method),
            logger,
            parsed,
            started: Instant::now(),
            started_seq: None,
            request_seq: None,
            logged_error: None,
            is_decision_counted: false,
        }
    }

    /// Logs a write that may change another user's items, and waits until that event is written.
    /// In enforce mode it fails if the event cannot be written, and the write must not be sent.
    pub async fn before_send(&mut self) -> Result<(), Rejection> {
        if !self.record.is_write() || !self.record.may_concern_others() {
            return Ok(());
        }
        let fails_closed = self.record.is_enforced();
        if fails_closed && self.logger.is_audit_log_failing() {
            return Err(self.log_full());
        }
        let receipt = self.with_event(|event| {
            self.logger.audit(AuditEvent {
                kind: EventKind::WriteStarted,
                outcome: None,
                ..event
            })
        });
        self.started_seq = Some(receipt.seq);
        if receipt.written().await.is_err() && fails_closed {
            return Err(self.log_full());
        }
        Ok(())
    }

    /// Logs an audited request that Keystone has answered, and waits until that event is written.
    /// In enforce mode it fails if a disclosure cannot be logged, and the reply must be withheld.
    pub async fn before_reply(&mut self, head: &ResponseHeader) -> Result<(), Rejection> {
        let took_effect = self.record.outcome().is_some_and(|it| it.took_effect());
        // A write that has been carried out is already covered by its `write started` event.
        let is_unlogged = took_effect && self.started_seq.is_none();
        let fails_closed =
            is_unlogged && self.record.is_enforced() && self.record.may_concern_others();
        if fails_closed && self.logger.is_audit_log_failing() {
            return Err(self.log_full());
        }
        if let Some(receipt) = self.log_ahead(head, None)
            && receipt.written().await.is_err()
            && fails_closed
        {
            return Err(self.log_full());
        }
        Ok(())
    }

    /// Logs an audited request that the gateway answers itself, and waits until that event is
    /// written. Such a reply discloses nothing, so it is sent even if the log fails.
    pub async fn before_local_reply(&mut self, head: &ResponseHeader, abort: &Abort) {
        if let Some(receipt) = self.log_ahead(head, Some(abort)) {
            let _ = receipt.written().await;
        }
    }

    /// Counts the finished request, and logs it unless that was done ahead of its reply. `sent` is
    /// the head that the client got.
    pub fn finish(mut self, sent: Option<&ReplySummary>, abort: Option<&Abort>) {
        let status = sent.map_or(NO_REPLY, |sent| sent.status);
        let error = abort.and_then(Abort::error);
        self.count_decision();
        METRICS.record_request(status, error);
        match self.request_seq {
            None => {
                self.log_request(sent, abort);
            }
            Some(request_seq) if error != self.logged_error => tracing::warn!(
                request_seq,
                status = u64::from(status),
                request_id = sent.and_then(request_id),
                error,
                "the reply failed after its audit event"
            ),
            Some(_) => {}
        }
    }

    /// Queues the `request` event now, if the reply must wait for it.
    fn log_ahead(&mut self, head: &ResponseHeader, abort: Option<&Abort>) -> Option<Receipt<'a>> {
        // A client may read the metrics as soon as it has its reply.
        self.count_decision();
        let must_wait = self.is_audited(head.status.as_u16()) && self.record.may_concern_others();
        if !must_wait || self.request_seq.is_some() {
            return None;
        }
        let receipt = self.log_request(Some(&ReplySummary::of(head)), abort)?;
        self.request_seq = Some(receipt.seq);
        self.logged_error = abort.and_then(Abort::error);
        Some(receipt)
    }

    /// Queues the request's line, and returns a receipt if it is an audit event.
    fn log_request(
        &mut self,
        reply: Option<&ReplySummary>,
        abort: Option<&Abort>,
    ) -> Option<Receipt<'a>> {
        if let Some(Abort::Failed { error, .. }) = abort {
            self.record.set_detail(error);
        }
        let status = reply.map_or(NO_REPLY, |reply| reply.status);
        let request_id = match reply.and_then(request_id) {
            Some(id) => Text::from(id),
            None => Text::from(new_request_id()),
        };
        self.with_event(|event| {
            let event = AuditEvent {
                status: Some(Count(status.into())),
                duration_ms: Some(self.started.elapsed().as_micros() as f64 / 1000.0),
                request_id: Some(request_id),
                error: abort.and_then(Abort::error).map(Text::from),
                started_seq: self.started_seq.map(Count),
                ..event
            };
            if self.is_audited(status) {
                return Some(self.logger.audit(event));
            }
            self.logger.log(event);
            None
        })
    }

    /// Calls `log` with the fields that all events of this request share.
    fn with_event<T>(&self, log: impl FnOnce(AuditEvent) -> T) -> T {
        let RequestLine { method, target } = match self.parsed {
            // A head that did not parse could contain anything, including a secret.
            Err(rejected) if rejected.rejection == Rejection::Malformed => RequestLine::default(),
            _ => request_line(self.parsed),
        };
        let method = String::from_utf8_lossy(method);
        let path = String::from_utf8_lossy(path::encoded(target));
        log(AuditEvent {
            client: Some(client_address(self.parsed).to_string().into()),
            method: Some(redact::id(&method).into()),
            path: Some(redact::path(&path).into()),
            global_request_id: self.global_request_id().map(Text::from),
            ..self.record.to_event()
        })
    }

    /// Returns the id with which the client links this request to those of other services.
    fn global_request_id(&self) -> Option<&'a str> {
        let headers = &self.parsed.as_ref().ok()?.head.headers;
        let id = headers.get(&REQUEST_ID)?.to_str().ok()?;
        is_request_id(id).then_some(id)
    }

    /// A `write started` event must always be followed by its result.
    fn is_audited(&self, status: u16) -> bool {
        self.started_seq.is_some() || self.record.is_audit_event(status)
    }

    fn count_decision(&mut self) {
        if !self.is_decision_counted {
            self.record.count_decision();
            self.is_decision_counted = true;
        }
    }

    fn log_full(&mut self) -> Rejection {
        self.record.set_rejected();
        Rejection::LogFull
    }
}

fn request_id(reply: &ReplySummary) -> Option<&str> {
    let id = reply.request_id.as_ref()?.to_str().ok()?;
    Some(redact::id(id))
}
