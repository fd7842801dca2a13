//! What the gate has found out about a request, for its reply and its log line.

use std::sync::Arc;

use super::Case;
use crate::upstream::Backend;

#[derive(Default)]
pub struct Trail {
    /// Set if the request is guarded.
    pub case: Option<Case>,
    /// The one that replied, or else the last one tried.
    pub backend: Option<Arc<Backend>>,
}
