//! The fields of an event that a report keeps for printing, apart from its users and its outcome.
//!
//! Each type borrows its text while it is written to a temporary file, and owns it when it is read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::report::input::request::Request;
use crate::request::path::Path;
use crate::telemetry::Text;

/// What a report prints of one event.
#[derive(Clone, Deserialize, Serialize)]
pub struct Details<S: Ord = String> {
    pub client: Option<S>,
    pub columns: Columns<S>,
    /// What only a sentence uses.
    pub extras: Extras<S>,
}

/// The fields that are keys of a row, in their order.
#[derive(Clone, Deserialize, Serialize)]
pub struct Columns<S: Ord = String> {
    pub method: S,
    pub path: S,
    pub item_id: Option<S>,
    pub item_type: Option<S>,
    pub request_id: Option<S>,
    pub change: Option<S>,
    pub methods: Option<Vec<S>>,
    pub audit_id: Option<S>,
    pub action: Option<S>,
    pub targets: Option<BTreeMap<S, S>>,
    pub sensitive: Option<S>,
    pub scope: Option<S>,
    pub reason: Option<S>,
    pub comment: Option<S>,
}

#[skip_serializing_none]
#[derive(Clone, Deserialize, Serialize)]
pub struct Extras<S> {
    pub trustee: Option<S>,
    pub role_name: Option<S>,
    pub enabled: Option<bool>,
    pub url: Option<S>,
    pub identity_provider: Option<S>,
    pub item_count: Option<u64>,
}

impl<'a> Details<&'a str> {
    pub fn of(request: &'a Request) -> Self {
        let event = &request.event;
        let text = |text: &'a Text| &**text;
        Self {
            client: event.client.as_deref(),
            columns: Columns {
                method: request.method_as_sent(),
                path: request.path(),
                item_id: event.item_id.as_deref(),
                item_type: event.item_type.as_deref(),
                request_id: event.request_id.as_deref(),
                change: event.change.as_deref(),
                methods: event
                    .methods
                    .as_ref()
                    .map(|methods| methods.iter().map(text).collect()),
                audit_id: event.audit_id.as_deref(),
                action: event.action.as_deref(),
                targets: event.targets.as_ref().map(|ids| {
                    ids.iter()
                        .map(|(kind, id)| (text(kind), text(id)))
                        .collect()
                }),
                sensitive: event.sensitive.as_deref(),
                scope: event.scope.as_deref(),
                reason: event.reason.as_deref(),
                comment: event.comment.as_deref(),
            },
            extras: Extras {
                trustee: event.trustee.as_deref(),
                role_name: event.role_name.as_deref(),
                enabled: event.enabled,
                url: event.url.as_deref(),
                identity_provider: event.identity_provider.as_deref(),
                item_count: event.item_count.map(|count| count.0),
            },
        }
    }
}

impl Details {
    /// Returns the id of this kind in a write's path.
    pub fn target(&self, kind: &str) -> Option<&str> {
        Some(self.columns.targets.as_ref()?.get(kind)?)
    }

    /// Returns whether a grant is one that the projects below its target inherit.
    pub fn is_inherited(&self) -> bool {
        let path = Path::of(self.columns.path.as_bytes());
        path.segments().next_back() == Some(b"inherited_to_projects")
    }
}
