//! The log, the audit log and the Prometheus metrics.
//!
//! ```text
//! tracing events ─► layer ──────────────┬─► LogWriter ─► standard error
//! AuditEvent ─────► Logger ─► numbered ─┴─► LogWriter ─► the audit file, if there is one
//! ```
//!
//! Each output has a queue and a thread of its own, so that a blocked output blocks no worker
//! thread. A request that needs its event to be written waits for its [`Receipt`].

mod audit_file;
mod budget;
mod event;
mod format;
mod layer;
mod level;
mod logger;
mod metrics;
mod output;
pub mod redact;
mod writer;

pub use audit_file::{AuditFileSettings, check_audit_file};
pub use budget::INTERVAL as BUDGET_INTERVAL;
pub use event::{AuditEvent, Concerns, Count, EventKind, LogTime, NO_VALID_TOKEN, Sensitive, Text};
pub use format::LogFormat;
pub use logger::{BudgetKind, Logger, LoggerError, Receipt};
pub use metrics::{CLIENT_GONE, METRICS};
pub use writer::{MAX_LOGIN_WAIT, MAX_WAIT};
