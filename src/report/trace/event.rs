//! An event, with what a trace needs to know about it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::policy::{Outcome, RuleName};
use crate::report::answer::affected_users::Access;
use crate::report::answer::details::Details;
use crate::report::answer::users::{User, Users, key, may_be_anyone};
use crate::report::input::request::Request;
use crate::request::Method;
use crate::request::path::Path;
use crate::util::sha256;

const TOTP: &str = "totp";

/// Like [`Details`], it borrows its text while it is written to the temporary file.
#[derive(Deserialize, Serialize)]
pub struct Event<S: Ord = String> {
    pub millisecond: i64,
    pub run: Option<S>,
    pub seq: u64,
    pub effect: Certainty,
    /// There is at least one.
    pub accesses: Vec<Access>,
    pub details: Details<S>,
    pub audit_chain_id: Option<S>,
    /// What the request has read, if it is a read of credentials.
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
    pub has_seed: bool,
}

impl<'a> Event<&'a str> {
    pub fn of(request: &'a Request, accesses: Vec<Access>) -> Self {
        let event = &request.event;
        Self {
            millisecond: request.time().as_millisecond(),
            run: event.run.as_deref(),
            seq: event.seq.map_or(0, |seq| seq.0),
            effect: match request.outcome {
                Outcome::Changed | Outcome::Shown | Outcome::Login => Certainty::Certain,
                Outcome::Own if request.succeeded() => Certainty::Certain,
                Outcome::Unknown => Certainty::Possible,
                Outcome::Own | Outcome::Refused | Outcome::Nothing => Certainty::None,
            },
            accesses,
            details: Details::of(request),
            audit_chain_id: event.audit_chain_id.as_deref(),
            secrets: Secrets::of(request),
        }
    }
}

impl<'a> Secrets<&'a str> {
    fn of(request: &'a Request) -> Option<Self> {
        if !request.is_read() || !request.is_guarded_by(RuleName::Credentials) {
            return None;
        }
        let event = &request.event;
        let mut types = event.item_types.iter().flatten().chain(&event.item_type);
        Some(Self {
            ids: match event.item_id.as_deref() {
                Some(id) => vec![id],
                None => request.items().iter().map(|id| &**id).collect(),
            },
            has_seed: types.any(|kind| kind.eq_ignore_ascii_case(TOTP)),
        })
    }
}

impl Event {
    pub fn time(&self) -> Timestamp {
        Timestamp::from_millisecond(self.millisecond).unwrap_or_default()
    }

    pub fn client(&self) -> Option<&str> {
        self.details.client.as_deref()
    }

    pub fn action(&self) -> &str {
        self.details.columns.action.as_deref().unwrap_or_default()
    }

    pub fn item_id(&self) -> Option<&str> {
        self.details.columns.item_id.as_deref()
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

    /// Returns the account that a write has changed, if its id is certain to be that user's.
    pub fn account(&self, users: &Users) -> Option<User> {
        let user = self.only_owner()?;
        let is_clear = users.is_real(user) && !may_be_anyone(users.id(user));
        is_clear.then_some(user)
    }

    pub fn is_login(&self) -> bool {
        let mut outcomes = self.accesses.iter().map(|access| access.outcome);
        outcomes.any(|outcome| outcome == Outcome::Login)
    }

    pub fn is_write(&self) -> bool {
        !self.is_login() && Method::parse(&self.details.columns.method).is_write()
    }

    pub fn is_about_a_seed(&self) -> bool {
        let item_type = self.details.columns.item_type.as_deref();
        item_type.is_some_and(|kind| kind.eq_ignore_ascii_case(TOTP))
    }

    /// Returns whether a write sets something with which its sender can log in as the user.
    pub fn takes_over(&self) -> bool {
        let change = self.details.columns.change.as_deref();
        self.action() == "update_user"
            && matches!(change, Some("password" | "options" | "name" | "federated"))
    }

    /// Returns the id of a credential that this event names. Logins and the OS-EC2 routes name it by
    /// its access key.
    pub fn credential_id(&self, named: &str) -> String {
        let path = Path::of(self.details.columns.path.as_bytes());
        if self.is_login() || path.contains("OS-EC2") {
            sha256(named)
        } else {
            key(named).into_owned()
        }
    }
}
