//! Numbering of audit events, and their routing to standard error and the audit file.

mod budgets;

use std::env;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::value::to_raw_value;
use tracing_subscriber::layer::SubscriberExt;

pub use budgets::BudgetKind;

use super::audit_file::{AuditFile, AuditFileSettings, describe};
use super::event::Level;
use super::format::event_line;
use super::layer::LogLayer;
use super::level::{default_filter, parse_filter};
use super::output::StandardError;
use super::writer::{
    AUDIT_LIMIT_BYTES, LogWriter, NotWritten, ORDINARY_LIMIT_BYTES, Position, SENSITIVE_LIMIT_BYTES,
};
use super::{AuditEvent, Count, EventKind, LogFormat, LogTime};
use crate::policy::{Outcome, Policy};
use crate::util::lock;
use budgets::Budgets;

/// How long the process waits at exit for the queued lines of each output.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// The entry point to the log and the audit log.
pub struct Logger {
    stderr_format: LogFormat,
    stderr: Arc<LogWriter>,
    audit_file: Option<Arc<LogWriter>>,
    should_reopen: Arc<AtomicBool>,
    /// A random id that tells this process's sequence numbers from those of any other.
    run: String,
    host: String,
    state: Mutex<State>,
    budgets: Budgets,
}

/// The lock on this is held while an event is queued, so that events are written in `seq` order.
#[derive(Default)]
struct State {
    last_seq: u64,
    listen: Option<String>,
    /// The latest `rules in force` event, which is repeated at the start of each new file.
    policy: Option<AuditEvent<'static>>,
    /// Why the last event was dropped, if it was. The next event says so.
    gap_cause: Option<String>,
}

/// The handle for an audit event that has been queued.
pub struct Receipt<'a> {
    pub seq: u64,
    writer: &'a LogWriter,
    /// `None` if the queue was full, and the event was dropped.
    position: Option<Position>,
}

/// The reason why logging could not start.
#[derive(Debug, thiserror::Error)]
pub enum LoggerError {
    #[error("audit_log.file: cannot open {}: {}", path.display(), describe(cause))]
    AuditFile { path: PathBuf, cause: io::Error },
    #[error("cannot start the log: {0}")]
    System(#[from] io::Error),
}

impl Logger {
    /// Opens the outputs, and becomes the process's `tracing` subscriber. Call [`Logger::flush`]
    /// before the process exits.
    pub fn start(
        format: LogFormat,
        audit_file: Option<&AuditFileSettings>,
    ) -> Result<Arc<Self>, LoggerError> {
        let logger = Arc::new(Self {
            stderr_format: format.resolve(),
            stderr: LogWriter::new("standard error".into()),
            audit_file: audit_file.map(|it| LogWriter::new(it.file.display().to_string())),
            should_reopen: Arc::default(),
            run: format!("{:016x}", fastrand::u64(..)),
            host: rustix::system::uname().nodename().to_string_lossy().into(),
            state: Mutex::default(),
            budgets: Budgets::new(Instant::now()),
        });
        if let Some(settings) = audit_file {
            logger.start_audit_file(settings)?;
        }
        logger.stderr.start(StandardError::open()?)?;
        logger.subscribe()?;
        Ok(logger)
    }

    fn subscribe(self: &Arc<Self>) -> io::Result<()> {
        let variable = env::var_os("RUST_LOG").unwrap_or_default();
        let filter = parse_filter(&variable.to_string_lossy());
        let is_unused = filter.is_err();
        let subscriber = tracing_subscriber::registry().with(LogLayer {
            logger: self.clone(),
            filter: filter.unwrap_or_else(|_| default_filter()),
        });
        tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
        if is_unused {
            let detail = "expected error, warn, info, debug or trace";
            tracing::warn!(detail, "RUST_LOG was not used, and the level is info");
        }
        Ok(())
    }

    fn start_audit_file(self: &Arc<Self>, settings: &AuditFileSettings) -> Result<(), LoggerError> {
        let logger = self.clone();
        let first_line = move || logger.repeat_policy();
        let file = AuditFile::open(settings, self.should_reopen.clone(), first_line);
        let file = file.map_err(|cause| LoggerError::AuditFile {
            path: settings.file.clone(),
            cause,
        })?;
        Ok(self.audit_writer().start(file)?)
    }

    /// Logs a request that is not audited. The line is dropped if standard error cannot take it.
    pub fn log(&self, event: &mut AuditEvent) {
        event.time = LogTime::now();
        self.write_to_stderr(&event_line(event));
    }

    /// Numbers an audit event and queues it. A dropped event keeps its number, and so leaves a gap.
    pub fn audit(&self, event: &mut AuditEvent) -> Receipt<'_> {
        let limit = match event.outcome {
            Some(Outcome::Login) => ORDINARY_LIMIT_BYTES,
            _ if event.sensitive.is_some() => SENSITIVE_LIMIT_BYTES,
            _ => AUDIT_LIMIT_BYTES,
        };
        let mut state = lock(&self.state);
        event.gap_cause = state.gap_cause.take().map(Into::into);
        let line = self.number(event, &mut state);
        let position = match &self.audit_file {
            Some(audit_file) => {
                self.write_to_stderr(&line);
                audit_file.append_event(&line, limit)
            }
            None => self
                .stderr
                .append_event(&self.stderr_format.render(&line), limit),
        };
        if position.is_none() {
            state.gap_cause = Some(self.audit_writer().cause_of_backlog());
        }
        Receipt {
            seq: state.last_seq,
            writer: self.audit_writer(),
            position,
        }
    }

    /// Logs the first event of a run, with the addresses that the gateway has bound and
    /// Keystone's URLs.
    pub fn log_listening(
        &self,
        listen: Option<String>,
        admin_listen: Option<String>,
        keystone: String,
    ) {
        lock(&self.state).listen.clone_from(&listen);
        self.audit(&mut AuditEvent {
            kind: EventKind::Listening,
            host: Some(self.host.as_str().into()),
            listen: listen.map(Into::into),
            admin_listen: admin_listen.map(Into::into),
            keystone: Some(keystone.into()),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            ..AuditEvent::default()
        });
    }

    /// Logs the policy that has been in force from `since`.
    pub fn log_policy(&self, policy: &Policy, since: LogTime) {
        let now = LogTime::now().0;
        let temporary = policy.temporary_exemptions().entries().iter();
        let temporary = Vec::from_iter(temporary.filter(|entry| entry.is_current(now)));
        let mut state = lock(&self.state);
        let mut event = AuditEvent {
            kind: EventKind::RulesInForce,
            host: Some(self.host.clone().into()),
            listen: state.listen.clone().map(Into::into),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            rules: to_raw_value(&policy.in_force()).ok(),
            since: Some(since),
            ..AuditEvent::default()
        };
        if !temporary.is_empty() {
            event.temporary_exemptions = to_raw_value(&temporary).ok();
        }
        state.policy = Some(event.clone());
        drop(state);
        self.audit(&mut event);
    }

    /// Logs the last event of a run in which every request has finished.
    pub fn log_stopped(&self) {
        self.renew_budgets();
        self.audit(&mut AuditEvent {
            kind: EventKind::Stopped,
            ..AuditEvent::default()
        });
    }

    /// Logs the last event of a run whose remaining `connections` were cut off.
    pub fn log_stopped_at_deadline(&self, connections: usize) {
        self.renew_budgets();
        self.audit(&mut AuditEvent {
            level: Level::Warn,
            kind: EventKind::StoppedAtDeadline,
            connections: Some(Count(connections as u64)),
            ..AuditEvent::default()
        });
    }

    /// Makes the audit file's writer open the file again.
    pub fn reopen(&self) {
        self.should_reopen.store(true, Ordering::Relaxed);
    }

    /// Returns whether audit events are known not to be getting written.
    pub fn is_audit_log_failing(&self) -> bool {
        self.audit_writer().is_failing()
    }

    /// Returns whether both standard error and the audit file are being written in time.
    pub fn is_writable(&self) -> bool {
        self.stderr.is_healthy() && self.audit_writer().is_healthy()
    }

    /// Returns whether standard error is gone, which only a restart can fix.
    pub fn is_stderr_closed(&self) -> bool {
        self.stderr.is_closed()
    }

    /// Blocks for a few seconds at most, until the queued lines are written.
    pub fn flush(&self) {
        if let Some(audit_file) = &self.audit_file {
            let count = audit_file.flush(FLUSH_TIMEOUT);
            if count > 0 {
                let detail = audit_file.cause_of_backlog();
                tracing::error!(
                    count,
                    detail,
                    "stopping with events that the audit file lacks"
                );
            }
        }
        self.stderr.flush(FLUSH_TIMEOUT);
    }

    pub(super) fn write_to_stderr(&self, json_line: &str) {
        self.stderr
            .append_line(&self.stderr_format.render(json_line));
    }

    fn audit_writer(&self) -> &Arc<LogWriter> {
        self.audit_file.as_ref().unwrap_or(&self.stderr)
    }

    /// Gives `event` the time and the next sequence number, and serializes it.
    fn number(&self, event: &mut AuditEvent, state: &mut State) -> String {
        state.last_seq += 1;
        event.time = LogTime::now();
        event.run = Some(self.run.clone().into());
        event.seq = Some(Count(state.last_seq));
        event_line(event)
    }

    /// Returns a new `rules in force` event, which the caller writes to the audit file.
    fn repeat_policy(&self) -> String {
        let mut state = lock(&self.state);
        let Some(mut event) = state.policy.clone() else {
            return String::new();
        };
        let line = self.number(&mut event, &mut state);
        self.write_to_stderr(&line);
        line
    }
}

impl Receipt<'_> {
    /// Waits until the event is written, for five seconds at most.
    pub async fn written(&self) -> Result<(), NotWritten> {
        let position = self.position.ok_or(NotWritten)?;
        self.writer.wait_until_written(position).await
    }

    /// Waits until the event is written, if that can be expected within a moment.
    pub async fn written_if_soon(&self) {
        if let Some(position) = self.position {
            self.writer.wait_briefly(position).await;
        }
    }
}
