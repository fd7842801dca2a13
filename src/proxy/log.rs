//! The logging of one request, including the waits that put its audit events ahead of its effects.

use std::borrow::Cow;
use std::time::Instant;

use http::HeaderValue;
use pingora::http::ResponseHeader;

use super::downstream::{ParsedHead, client_address, request_line};
use crate::authz::{Abort, Attempt, AuthorizedResponse, Delivery, Permit, Record};
use crate::reply::{REQUEST_ID, is_request_id, new_request_id};
use crate::request::Rejection;
use crate::request::head::RequestLine;
use crate::request::path;
use crate::telemetry::{
    AuditEvent, Count, EventKind, Logger, METRICS, Receipt, Reservation, Text, redact,
};

/// nginx's status for a client that closed the request before it got a reply.
const NO_REPLY: u16 = 499;

/// Writes the events of one request. Each request gets exactly one `request` line.
pub struct RequestLog<'a> {
    pub record: Record,
    logger: &'a Logger,
    parsed: &'a ParsedHead,
    started: Instant,
    line_state: LineState,
    /// The payment for the request's `write started` event.
    reservation: Option<Reservation>,
}

/// Proof that the audit log has had its turn. It can be constructed only here.
pub struct Logged<T>(T);

impl<T> Logged<T> {
    pub fn get(&self) -> &T {
        &self.0
    }

    /// Returns what may now be sent.
    pub fn into_inner(self) -> T {
        self.0
    }
}

/// How far the request's `request` line has got.
#[derive(Clone, Copy)]
enum LineState {
    Undecided,
    /// It is not an audit event, and is written when the request ends.
    Ordinary,
    /// It is an audit event, which has been queued with this `error` field.
    Event {
        seq: u64,
        error: Option<&'static str>,
    },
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
            line_state: LineState::Undecided,
            reservation: None,
        }
    }

    /// Logs a write before it goes to Keystone. If this fails, the write must not be sent.
    pub async fn before_send<'p>(
        &mut self,
        permit: Permit<'p>,
    ) -> Result<Logged<Permit<'p>>, Rejection> {
        self.log_start().await?;
        Ok(Logged(permit))
    }

    async fn log_start(&mut self) -> Result<(), Rejection> {
        let Some(attempt) = self.record.attempt() else {
            return Ok(());
        };
        let delivery = attempt.start_delivery();
        if delivery == Delivery::Skip {
            return Ok(());
        }
        // This comes before the budget, which must not change any reply.
        self.refuse_if_failing(delivery)?;
        if attempt.is_start_budgeted() {
            self.reservation = self.logger.reserve(self.record.principal());
            if self.reservation.is_none() {
                return Ok(());
            }
        }
        let receipt = self.logger.audit(&mut AuditEvent {
            kind: EventKind::WriteStarted,
            outcome: None,
            ..self.event()
        });
        self.record.started_seq = Some(receipt.seq);
        self.wait(receipt, delivery).await
    }

    /// Logs a request that Keystone has answered. If this fails, the reply must be withheld.
    pub async fn before_reply(
        &mut self,
        response: AuthorizedResponse,
    ) -> Result<Logged<AuthorizedResponse>, Rejection> {
        let delivery = self.result_delivery();
        self.refuse_if_failing(delivery)?;
        if let Some(receipt) = self.log_result(delivery, Some(response.head()), None) {
            self.wait(receipt, delivery).await?;
        }
        Ok(Logged(response))
    }

    /// Logs a request that the gateway answers itself. Such a reply discloses nothing, so it is sent
    /// even if the log fails.
    pub async fn before_local_reply(&mut self, head: &ResponseHeader, abort: &Abort) {
        let delivery = self.result_delivery();
        if let Some(receipt) = self.log_result(delivery, Some(head), Some(abort)) {
            let _ = self.wait(receipt, delivery).await;
        }
    }

    /// Counts the finished request, and logs it unless that was done ahead of its reply. `sent` is
    /// the head that the client got.
    pub fn finish(mut self, sent: Option<&ReplySummary>, abort: Option<&Abort>) {
        let status = sent.map_or(NO_REPLY, |sent| sent.status);
        let error = abort.and_then(Abort::error);
        if let LineState::Undecided = self.line_state {
            // The client has left before there was a reply.
            self.log_result(self.result_delivery(), None, abort);
        }
        METRICS.record_request(status, error);
        match self.line_state {
            LineState::Undecided | LineState::Ordinary => {
                let logger = self.logger;
                self.with_request_event(sent, abort, |event| logger.log(event));
            }
            LineState::Event { seq, error: logged } if logged != error => tracing::warn!(
                request_seq = seq,
                status = u64::from(status),
                request_id = sent.and_then(request_id),
                error,
                "the reply failed after its audit event"
            ),
            LineState::Event { .. } => {}
        }
    }

    fn result_delivery(&self) -> Delivery {
        self.record
            .attempt()
            .map_or(Delivery::Skip, Attempt::result_delivery)
    }

    /// Counts the decision, and queues the `request` event if there is one. Only the first call has
    /// an effect.
    fn log_result(
        &mut self,
        delivery: Delivery,
        head: Option<&ResponseHeader>,
        abort: Option<&Abort>,
    ) -> Option<Receipt<'a>> {
        let LineState::Undecided = self.line_state else {
            return None;
        };
        // A client may read the metrics as soon as it has its reply.
        self.record.count_decision();
        if delivery == Delivery::Skip || !self.pay_for_result() {
            self.line_state = LineState::Ordinary;
            return None;
        }
        self.record.count_event();
        let reply = head.map(ReplySummary::of);
        let logger = self.logger;
        let receipt = self.with_request_event(reply.as_ref(), abort, |event| logger.audit(event));
        self.line_state = LineState::Event {
            seq: receipt.seq,
            error: abort.and_then(Abort::error),
        };
        Some(receipt)
    }

    /// Settles with the budget, and returns whether it allows the `request` event.
    fn pay_for_result(&mut self) -> bool {
        let Some(budget) = self.record.attempt().and_then(Attempt::result_budget) else {
            if let Some(reservation) = self.reservation.take() {
                self.logger.refund(reservation);
            }
            return true;
        };
        // A `write started` event must always be followed by its result.
        self.record.started_seq.is_some() || self.logger.charge(budget, self.record.principal())
    }

    /// Refuses a request that needs its event while the log is known to be failing, so that no
    /// event overstates it.
    fn refuse_if_failing(&mut self, delivery: Delivery) -> Result<(), Rejection> {
        if delivery == Delivery::WaitOrRefuse && self.logger.is_audit_log_failing() {
            return Err(self.log_full());
        }
        Ok(())
    }

    async fn wait(&mut self, receipt: Receipt<'_>, delivery: Delivery) -> Result<(), Rejection> {
        match delivery {
            Delivery::Skip | Delivery::Queue => Ok(()),
            Delivery::Wait => receipt.written().await.or(Ok(())),
            Delivery::WaitOrRefuse => receipt.written().await.map_err(|_| self.log_full()),
        }
    }

    /// Calls `log` with the request's line.
    fn with_request_event<T>(
        &mut self,
        reply: Option<&ReplySummary>,
        abort: Option<&Abort>,
        log: impl FnOnce(&mut AuditEvent) -> T,
    ) -> T {
        if let Some(Abort::Failed { error, .. }) = abort {
            self.record.set_detail(error);
        }
        let status = reply.map_or(NO_REPLY, |reply| reply.status);
        let request_id = match reply.and_then(request_id) {
            Some(id) => Text::from(id),
            None => Text::from(new_request_id()),
        };
        let mut event = self.event();
        event.status = Some(Count(status.into()));
        event.duration_ms = Some(self.started.elapsed().as_micros() as f64 / 1000.0);
        event.request_id = Some(request_id);
        event.error = abort.and_then(Abort::error).map(Text::from);
        log(&mut event)
    }

    /// Returns the fields that all events of this request share.
    fn event(&self) -> AuditEvent<'_> {
        let RequestLine { method, target } = match self.parsed {
            // A head that did not parse could contain anything, including a secret.
            Err(rejected) if rejected.rejection == Rejection::Malformed => RequestLine::default(),
            _ => request_line(self.parsed),
        };
        let mut event = self.record.to_event();
        event.client = Some(client_address(self.parsed).to_string().into());
        event.method = Some(as_text(method, |method| redact::id(method).into()));
        event.path = Some(as_text(path::encoded(target), redact::path));
        event.global_request_id = self.global_request_id().map(Text::from);
        event
    }

    /// Returns the id with which the client links this request to those of other services.
    fn global_request_id(&self) -> Option<&'a str> {
        let headers = &self.parsed.as_ref().ok()?.head.headers;
        let id = headers.get(&REQUEST_ID)?.to_str().ok()?;
        is_request_id(id).then_some(id)
    }

    fn log_full(&mut self) -> Rejection {
        self.record.set_rejected();
        Rejection::LogFull
    }
}

/// Decodes a part of the request line, and redacts it.
fn as_text(bytes: &[u8], redact: fn(&str) -> Cow<'_, str>) -> Text<'_> {
    match String::from_utf8_lossy(bytes) {
        Cow::Borrowed(text) => redact(text).into(),
        Cow::Owned(text) => redact(&text).into_owned().into(),
    }
}

fn request_id(reply: &ReplySummary) -> Option<&str> {
    let id = reply.request_id.as_ref()?.to_str().ok()?;
    Some(redact::id(id))
}
