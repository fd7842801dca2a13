//! The logging of one request, including the waits that put its audit events ahead of its effects.

mod line;

use std::sync::Arc;
use std::time::Instant;

use pingora::http::ResponseHeader;
use tokio::time::timeout;
use tracing::{Level, Span, debug_span, enabled};

pub use line::ReplySummary;

use super::delivery::{Attempt, Delivery};
use super::facts::{Facts, Inspection, Ownership, Progress};
use super::inspection::{Inspector, note_checked_list};
use super::late_caller;
use super::logins;
use super::observed::ObservedWrite;
use super::write_lookups;
use super::write_target::WriteTarget;
use crate::authz::{AuthorizedResponse, Permit};
use crate::exchange::{Abort, Exchange, Findings, ParsedHead, method_of};
use crate::policy::RuleName;
use crate::request::Rejection;
use crate::request::token::Token;
use crate::telemetry::{Logger, MAX_LOGIN_WAIT, MAX_WAIT, METRICS, Receipt};
use crate::upstream::{Backend, Reply, UpstreamError};
use line::NO_REPLY;

/// Writes the events of one request. Each request gets exactly one `request` line.
pub struct RequestLog<'a> {
    facts: Facts,
    logger: &'a Logger,
    parsed: &'a ParsedHead,
    started: Instant,
    line_state: LineState,
    /// The id that the request's debug lines share, if there are any.
    span_id: Option<String>,
    /// A token that Keystone has accepted or issued, and whose user is not known yet.
    proven_token: Option<Token>,
}

/// Proof that the audit log has had its turn. It can be constructed only here.
pub struct Logged<T>(T);

impl<T> Logged<T> {
    pub fn get(&self) -> &T {
        &self.0
    }

    pub fn into_inner(self) -> T {
        self.0
    }
}

/// Proof that the audit log has seen the request's head. It can be constructed only here.
pub struct HeadObserved(());

/// How far the request's `request` line has got.
#[derive(Clone, Copy)]
enum LineState {
    Undecided,
    /// It is not an audit event, and is written when the request ends.
    Ordinary,
    /// The same, for a line that would be an event if its budget had room.
    Suppressed,
    /// It is an audit event, which has been queued with this `error` field.
    Event {
        seq: u64,
        error: Option<&'static str>,
    },
}

/// The steps of a request, in their order.
impl<'a> RequestLog<'a> {
    /// Starts the clock for a request whose head has arrived.
    pub fn new(logger: &'a Logger, parsed: &'a ParsedHead) -> Self {
        Self {
            facts: Facts::new(method_of(parsed)),
            logger,
            parsed,
            started: Instant::now(),
            line_state: LineState::Undecided,
            span_id: None,
            proven_token: None,
        }
    }

    /// Returns the span for the request's debug events. Keystone's request id cannot link them,
    /// because it comes only with the reply.
    pub fn open_span(&mut self) -> Span {
        let new_id = || format!("{:016x}", fastrand::u64(..));
        // The field is evaluated only if the span is enabled.
        debug_span!("request", span_id = self.span_id.insert(new_id()).as_str())
    }

    /// Returns the place where the other stages note what they find out.
    pub fn findings(&mut self) -> &mut Findings {
        &mut self.facts.findings
    }

    /// Begins to record a write that no rule guards, if a rule records it.
    pub async fn after_head(&mut self, exchange: &Exchange<'_>) -> HeadObserved {
        let request = exchange.request;
        if !request.method.is_write() {
            return HeadObserved(());
        }
        self.facts.records_own_writes = exchange.policy.is_on(RuleName::Changes);
        let prefixes = &exchange.services.prefixes;
        if self.facts.findings.guard.is_none()
            && let Some(write) =
                ObservedWrite::find(exchange.policy, request.method, &request.target, prefixes)
        {
            self.facts.observed_by = Some(write.rule);
            self.facts.findings.resource = write.resource;
            exchange.identify_first(&mut self.facts.findings).await;
        }
        HeadObserved(())
    }

    /// Returns whether the request is a write that a rule guards or records.
    pub fn is_recorded_write(&self) -> bool {
        self.facts.is_recorded() && self.facts.method.is_write()
    }

    /// Logs a write before it goes to Keystone. If this fails, the write must not be sent.
    pub async fn before_send(
        &mut self,
        exchange: &Exchange<'_>,
        _: HeadObserved,
        mut permit: Permit,
    ) -> Result<Logged<Permit>, Rejection> {
        self.read_path();
        if self.is_recorded_write() {
            // Keystone must act as the user whom the event names.
            permit.keep_one_token();
            // The future is boxed, because it is large and most requests do not need it.
            Box::pin(write_lookups::look_up(
                exchange,
                permit.body(),
                &mut self.facts,
            ))
            .await;
        }
        self.facts.inspection = Inspection::of(&self.facts, &exchange.request.target);
        if self.facts.inspection.needs_body() || logins::needs_body(exchange) {
            permit.inspect_reply();
        }
        if self.is_recorded_write() {
            Box::pin(self.log_start()).await?;
        }
        Ok(Logged(permit))
    }

    /// Notes that Keystone may receive the request from now on.
    pub fn sending(&mut self) {
        self.facts.progress = Progress::Sent;
    }

    /// Notes the backend to which the request goes.
    pub fn trying(&mut self, backend: &Arc<Backend>) {
        self.facts.backend = Some(backend.clone());
    }

    /// Notes how sending has ended. It does not wait, so a request that is shed next is still logged
    /// with the right outcome.
    pub fn sent(&mut self, exchange: &Exchange, result: &Result<Reply, UpstreamError>) {
        let is_inspected = self.facts.inspection != Inspection::None;
        self.facts.progress = match result {
            Err(error) if error.is_unreachable() => Progress::NotSent,
            Err(_) => Progress::Sent,
            Ok(reply) if logins::issues_token(exchange, reply) => {
                self.facts.is_login = exchange.policy.is_on(RuleName::Logins);
                Progress::IssuedToken
            }
            Ok(reply)
                if is_inspected
                    && reply.head.status.is_success()
                    && !exchange.is_from_api(reply) =>
            {
                Progress::RepliedOutsideApi
            }
            Ok(reply) => Progress::Replied(reply.head.status.as_u16()),
        };
        if let Ok(reply) = result {
            logins::count(exchange, self.facts.progress, reply);
        }
    }

    /// Logs a request that Keystone has answered. If this fails, the reply must be withheld.
    pub async fn before_reply(
        &mut self,
        exchange: &Exchange<'_>,
        mut response: AuthorizedResponse,
    ) -> Result<Logged<AuthorizedResponse>, Abort> {
        let (reply, request_body) = response.parts();
        let facts = &mut self.facts;
        let is_success = matches!(
            facts.progress,
            Progress::Replied(200..300) | Progress::RepliedOutsideApi
        );
        if facts.is_login {
            self.proven_token =
                Box::pin(logins::inspect(exchange, reply, request_body, facts)).await?;
        } else if let Some(list) = &facts.findings.list {
            let is_streamed = list.is_streamed;
            if is_streamed && facts.target_ownership() == Ownership::Own {
                // Only its end can say whether it was narrowed, so `finish` logs it.
                return Ok(Logged(response));
            }
            note_checked_list(facts, is_streamed);
        } else if is_success && facts.inspection != Inspection::None {
            Box::pin(
                Inspector {
                    exchange,
                    reply,
                    facts,
                }
                .inspect(),
            )
            .await?;
        }

        if !self.facts.is_login {
            self.proven_token = late_caller::accepted_token(exchange, reply, &self.facts);
        }
        if self.is_caller_pending() {
            let patience = if self.facts.is_login {
                MAX_LOGIN_WAIT
            } else {
                MAX_WAIT
            };
            let identifying = Box::pin(timeout(patience, self.identify_late_caller(exchange)));
            if identifying.await.is_err() {
                // The introspection goes on after the reply, and `finish` logs its result.
                return Ok(Logged(response));
            }
        }

        let attempt = self.facts.attempt();
        let delivery = attempt.map_or(Delivery::Skip, Attempt::result_delivery);
        self.refuse_if_failing(delivery)?;
        if let Some(receipt) = self.log_result(attempt, Some(&ReplySummary::of(&reply.head)), None)
        {
            wait(receipt, delivery).await?;
        }
        Ok(Logged(response))
    }

    /// Returns whether the request's event still waits for the introspection of its token.
    pub fn is_caller_pending(&self) -> bool {
        self.proven_token.is_some()
    }

    /// Waits for that introspection, if there is one.
    pub async fn identify_late_caller(&mut self, exchange: &Exchange<'_>) {
        if let Some(token) = &self.proven_token {
            Box::pin(late_caller::identify(exchange, token, &mut self.facts)).await;
            self.proven_token = None;
        }
    }

    /// Notes why the request ends without Keystone's reply.
    pub fn aborted(&mut self, abort: &Abort) {
        self.read_path();
        let facts = &mut self.facts;
        match abort {
            Abort::Denied { .. } | Abort::Rejected(Rejection::LogFull) => facts.is_rejected = true,
            Abort::Failed { error, .. } => facts.findings.note_problem(error),
            Abort::LookupRefused(reply) => facts.progress = Progress::LookupRefused(reply.status()),
            Abort::Rejected(_) | Abort::ClientGone => {}
        }
    }

    /// Logs a request that the gateway answers itself. Such a reply discloses nothing, so it is sent
    /// even if the log fails.
    pub async fn before_local_reply(&mut self, head: &ResponseHeader, abort: &Abort) {
        let attempt = self.facts.attempt();
        let delivery = attempt.map_or(Delivery::Skip, Attempt::result_delivery);
        if let Some(receipt) = self.log_result(attempt, Some(&ReplySummary::of(head)), Some(abort))
        {
            let _ = wait(receipt, delivery).await;
        }
    }

    /// Counts the finished request, and logs it unless that was done ahead of its reply. `sent` is
    /// the head that the client got.
    pub fn finish(&mut self, sent: Option<&ReplySummary>, abort: Option<&Abort>) {
        let status = sent.map_or(NO_REPLY, |sent| sent.status);
        let error = abort.and_then(Abort::error);
        if let LineState::Undecided = self.line_state {
            // The client has left before there was a reply, the reply was a long list, or the caller
            // became known only after it.
            if sent.is_some() {
                note_checked_list(&mut self.facts, false);
            }
            self.log_result(self.facts.attempt(), sent, abort);
        }
        METRICS.record_request(status, error);
        match self.line_state {
            LineState::Undecided | LineState::Ordinary => {
                if enabled!(Level::INFO) {
                    self.with_request_line(sent, error, |line| self.logger.log(line));
                }
            }
            LineState::Suppressed => self.with_request_line(sent, error, |line| {
                line.suppressed = Some(true);
                self.logger.log(line);
            }),
            LineState::Event { seq, error: logged } if logged != error => tracing::warn!(
                request_seq = seq,
                status = u64::from(status),
                request_id = sent.and_then(ReplySummary::request_id).as_deref(),
                error,
                "the reply failed after its audit event"
            ),
            LineState::Event { .. } => {}
        }
    }
}

impl<'a> RequestLog<'a> {
    fn read_path(&mut self) {
        if let Ok(request) = self.parsed
            && self.is_recorded_write()
            && self.facts.write_target.is_none()
        {
            self.facts.write_target =
                WriteTarget::of(request.method, &request.target).map(Box::new);
        }
    }

    async fn log_start(&mut self) -> Result<(), Rejection> {
        let Some(attempt) = self.facts.attempt() else {
            return Ok(());
        };
        let delivery = attempt.start_delivery();
        if delivery == Delivery::Skip {
            return Ok(());
        }
        // This comes before the budget, which must not change any reply.
        self.refuse_if_failing(delivery)?;
        if attempt.is_start_budgeted() && !self.logger.charge_unidentified_start() {
            return Ok(());
        }
        let receipt = self.logger.audit(&mut self.start_line());
        self.facts.started_seq = Some(receipt.seq);
        wait(receipt, delivery).await
    }

    /// Counts the decision, and queues the `request` event if there is one. Only the first call has
    /// an effect.
    fn log_result(
        &mut self,
        attempt: Option<Attempt>,
        reply: Option<&ReplySummary>,
        abort: Option<&Abort>,
    ) -> Option<Receipt<'a>> {
        let LineState::Undecided = self.line_state else {
            return None;
        };
        self.line_state = LineState::Ordinary;
        let attempt = attempt?;
        // A client may read the metrics as soon as it has its reply.
        let decision = self.facts.decision();
        if let Some(made) = decision {
            METRICS
                .decisions(made.rule, made.decision, made.reason)
                .inc();
        }
        if attempt.result_delivery() == Delivery::Skip {
            return None;
        }
        if let Some(budget) = attempt.result_budget()
            && !self.logger.charge(budget, self.facts.principal())
        {
            self.line_state = LineState::Suppressed;
            return None;
        }
        let reason = decision.map(|made| made.reason);
        METRICS
            .audit_events(self.facts.rule()?, attempt.outcome, reason)
            .inc();
        let sensitive = self.facts.sensitive();
        if let Some(kind) = sensitive {
            METRICS.record_sensitive_event(kind);
        }

        let error = abort.and_then(Abort::error);
        let logger = self.logger;
        let receipt = self.with_request_line(reply, error, |line| {
            line.sensitive = sensitive.map(|kind| <&str>::from(kind).into());
            logger.audit(line)
        });
        self.line_state = LineState::Event {
            seq: receipt.seq,
            error,
        };
        Some(receipt)
    }

    /// Refuses a request that needs its event while the log is known to be failing, so that no
    /// event overstates it.
    fn refuse_if_failing(&self, delivery: Delivery) -> Result<(), Rejection> {
        if delivery == Delivery::WaitOrRefuse && self.logger.is_audit_log_failing() {
            return Err(Rejection::LogFull);
        }
        Ok(())
    }
}

async fn wait(receipt: Receipt<'_>, delivery: Delivery) -> Result<(), Rejection> {
    match delivery {
        Delivery::Skip | Delivery::Queue => Ok(()),
        Delivery::WaitBriefly => {
            receipt.written_if_soon().await;
            Ok(())
        }
        Delivery::Wait => receipt.written().await.or(Ok(())),
        Delivery::WaitOrRefuse => receipt.written().await.or(Err(Rejection::LogFull)),
    }
}
