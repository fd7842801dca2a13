//! What the gate has found out about a request, for its reply and its log line.

use std::sync::Arc;

use crate::caller::Identity;
use crate::keystone::{Backend, Fault};
use crate::policy::Decision;
use crate::request::target::ListTarget;

#[derive(Default)]
pub struct Trail {
    /// Set if the request is guarded.
    pub case: Option<Case>,
    /// The last one tried.
    pub backend: Option<Arc<Backend>>,
}

#[derive(Default)]
pub struct Case {
    pub target: Option<ListTarget>,
    pub caller: Option<Arc<Identity>>,
    /// Why the caller is not known.
    pub fault: Option<Fault>,
    pub decision: Option<Decision>,
}
