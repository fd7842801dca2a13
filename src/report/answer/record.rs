//! One event, as `events` and `trace` sort it and print it.
//!
//! A record borrows its text while it is written to the temporary file, and owns it when it is read.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::affected_users::Access;
use super::users::User;
use crate::audit::ActionKind;
use crate::policy::{Outcome, RuleName};
use crate::report::input::request::Request;
use crate::request::Method;
use crate::request::path::Path;
use crate::telemetry::Text;

/// What a report keeps of one event.
#[derive(Deserialize, Serialize)]
pub struct Record<S: Ord = String> {
    pub millisecond: i64,
    pub run: Option<S>,
    pub seq: u64,
    /// The sorter stores these apart, because they alone decide whether the rest is needed.
    #[serde(skip)]
    pub accesses: Vec<Access>,
    pub client: Option<S>,
    pub columns: Columns<S>,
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

/// The fields that only a sentence or a trace uses.
#[skip_serializing_none]
#[derive(Deserialize, Serialize)]
pub struct Extras<S> {
    pub effect: Certainty,
    pub trustee: Option<S>,
    pub role_name: Option<S>,
    pub enabled: Option<bool>,
    pub url: Option<S>,
    pub identity_provider: Option<S>,
    pub item_count: Option<u64>,
    pub audit_chain_id: Option<S>,
    /// It is set for a read of credentials.
    pub secrets: Option<Secrets<S>>,
}

/// Whether a request did what it asked for.
#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
pub enum Certainty {
    Certain,
    Possible,
    None,
}

/// The credentials of other users that a reply held.
#[derive(Deserialize, Serialize)]
pub struct Secrets<S> {
    pub ids: Vec<S>,
    pub types: Vec<S>,
}

impl<'a> Record<&'a str> {
    /// Returns the record of `request`, which has had these `accesses`.
    pub fn of(request: &'a Request, accesses: Vec<Access>) -> Self {
        let event = &request.event;
        let targets = event
            .targets
            .as_ref()
            .map(|targets| BTreeMap::from_iter(targets.iter().map(|(kind, id)| (&**kind, &**id))));
        Self {
            millisecond: request.time().as_millisecond(),
            run: event.run.as_deref(),
            seq: event.seq.map_or(0, |seq| seq.0),
            accesses,
            client: event.client.as_deref(),
            columns: Columns {
                method: request.method_as_sent(),
                path: request.path(),
                item_id: event.item_id.as_deref(),
                item_type: event.item_type.as_deref(),
                request_id: event.request_id.as_deref(),
                change: event.change.as_deref(),
                methods: event.methods.as_ref().map(texts),
                audit_id: event.audit_id.as_deref(),
                action: event.action.as_deref(),
                targets,
                sensitive: event.sensitive.as_deref(),
                scope: event.scope.as_deref(),
                reason: event.reason.as_deref(),
                comment: event.comment.as_deref(),
            },
            extras: Extras {
                effect: Certainty::of(request),
                trustee: event.trustee.as_deref(),
                role_name: event.role_name.as_deref(),
                enabled: event.enabled,
                url: event.url.as_deref(),
                identity_provider: event.identity_provider.as_deref(),
                item_count: event.item_count.map(|count| count.0),
                audit_chain_id: event.audit_chain_id.as_deref(),
                secrets: Secrets::of(request),
            },
        }
    }
}

fn texts<'a>(all: impl IntoIterator<Item = &'a Text<'a>>) -> Vec<&'a str> {
    all.into_iter().map(|text| &**text).collect()
}

impl Certainty {
    fn of(request: &Request) -> Self {
        match request.outcome {
            Outcome::Changed | Outcome::Shown | Outcome::Login => Self::Certain,
            Outcome::Own if request.succeeded() => Self::Certain,
            Outcome::Unknown => Self::Possible,
            Outcome::Own | Outcome::Refused | Outcome::Nothing => Self::None,
        }
    }
}

impl<'a> Secrets<&'a str> {
    fn of(request: &'a Request) -> Option<Self> {
        if !request.is_read() || !request.is_guarded_by(RuleName::Credentials) {
            return None;
        }
        let event = &request.event;
        Some(Self {
            ids: match event.item_id.as_deref() {
                Some(id) => vec![id],
                None => texts(request.items()),
            },
            types: texts(event.item_types.iter().flatten().chain(&event.item_type)),
        })
    }
}

impl Record {
    pub fn time(&self) -> Timestamp {
        Timestamp::from_millisecond(self.millisecond).unwrap_or_default()
    }

    /// Returns what a write does, if its action is known.
    pub fn action_kind(&self) -> Option<ActionKind> {
        ActionKind::of(self.columns.action.as_deref()?)
    }

    /// Returns the id of this kind in a write's path.
    pub fn target(&self, kind: &str) -> Option<&str> {
        Some(self.columns.targets.as_ref()?.get(kind)?)
    }

    /// Returns whether a grant is one that the projects below its target inherit.
    pub fn is_inherited(&self) -> bool {
        let path = Path::of(self.columns.path.as_bytes());
        path.segments().next_back() == Some(b"inherited_to_projects")
    }

    pub fn is_login(&self) -> bool {
        let mut outcomes = self.accesses.iter().map(|access| access.outcome);
        self.columns.methods.is_some() || outcomes.any(|outcome| outcome == Outcome::Login)
    }

    pub fn is_write(&self) -> bool {
        !self.is_login() && Method::parse(&self.columns.method).is_write()
    }

    /// Returns the token's user, who with impersonation is the trustor.
    pub fn caller(&self) -> Option<User> {
        self.accesses.first()?.caller
    }

    /// Returns who has authenticated, who with impersonation is the trustee.
    pub fn principal(&self) -> Option<User> {
        self.accesses.first()?.actor.or(self.caller())
    }

    pub fn owners(&self) -> impl Iterator<Item = User> {
        self.accesses.iter().filter_map(|it| it.owner.user())
    }

    /// Returns the owner, if the event names exactly one.
    pub fn only_owner(&self) -> Option<User> {
        match &self.accesses[..] {
            [access] => access.owner.user(),
            _ => None,
        }
    }
}
