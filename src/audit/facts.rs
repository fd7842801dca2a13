//! The facts about one request, from which its events are derived. They are plain data, and import
//! none of the code that fills or reads them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::write_target::{WriteKind, WriteTarget};
use crate::exchange::{Findings, Subject};
use crate::policy::{Created, Identity, Item, RuleName};
use crate::request::Method;
use crate::upstream::Backend;

/// What has happened to a request so far. It holds no conclusions.
pub struct Facts {
    pub method: Method,
    pub findings: Findings,
    /// The rule that records a write which no rule guards.
    pub observed_by: Option<RuleName>,
    /// Whether `changes` is on, which also records writes to the caller's own items.
    pub records_own_writes: bool,
    /// What the path of a guarded or observed write says.
    pub write_target: Option<Box<WriteTarget>>,
    /// What has been found out about a write just before it is sent.
    pub write_details: Option<Box<WriteDetails>>,
    pub inspection: Inspection,
    pub progress: Progress,
    /// The backend that replied, or else the last one that was tried.
    pub backend: Option<Arc<Backend>>,
    /// Whether the gateway answers with a denial, or with `log_full`.
    pub is_rejected: bool,
    /// The items in the reply, once it has been read for them.
    pub listed: Option<Box<ListedItems>>,
    /// What the request has created.
    pub created: Option<Box<Created>>,
    /// The trustor of a trust that a stored EC2 key names.
    pub trustor: Option<String>,
    /// The user who has changed their password by giving the old one.
    pub password_user: Option<Arc<Identity>>,
    /// Whether the reply issues a token, while `logins` is on.
    pub is_login: bool,
    /// The access key of an EC2 login.
    pub ec2_key: Option<String>,
    /// The sequence number of the request's `write started` event.
    pub started_seq: Option<u64>,
}

/// How far a request has got on its way to Keystone.
#[derive(Clone, Copy)]
pub enum Progress {
    NotSent,
    /// The request was not sent, because Keystone answered its lookup with this status.
    LookupRefused(u16),
    /// Keystone may have received the request, and has not replied.
    Sent,
    Replied(u16),
    /// A success that has no sign of coming from Keystone's API.
    RepliedOutsideApi,
    /// An odd spelling can bring a login under a rule for writes, but it changes nothing.
    IssuedToken,
}

impl Progress {
    /// Returns whether there is a reply, and it is not an error.
    pub fn has_passed(self) -> bool {
        matches!(
            self,
            Self::Replied(..400) | Self::RepliedOutsideApi | Self::IssuedToken
        )
    }
}

/// What the audit log needs from a reply. It is decided once, before the request is sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inspection {
    /// Nothing. No rule applies, or the reply can hold only the caller's own items.
    None,
    /// Only whether the reply comes from Keystone's API. All the others include that.
    Origin,
    /// A list of trusts that `authz` checks. Its findings have the items.
    CheckedList,
    /// The items in any other list.
    Items,
    /// The item in the reply, unless `authz` finds that it is the caller's.
    UndecidedItem,
    /// A trust's roles. They do not name its parties, but the lookup has found those.
    PartOfItem,
    /// Any items at all, because the request's route or caller is not known.
    AnyItems,
    /// The owner of the item that a write has changed.
    ChangedItem,
    /// The id and the owners of the item that a write has created.
    NewItem,
}

/// Whose items a reply holds, and which of them belong to other users.
pub struct ListedItems {
    pub ownership: Ownership,
    pub ids: Vec<String>,
    pub count: u64,
    pub types: BTreeSet<String>,
    pub has_credentials: bool,
}

/// What a write's path does not say.
#[derive(Default)]
pub struct WriteDetails {
    /// The owner of an item whose path does not prove one.
    pub owner: Option<String>,
    /// The name of a user who is being deleted.
    pub deleted_name: Option<String>,
    pub role_name: Option<String>,
    /// Whether the policy exempts that role from any rule.
    pub is_role_exempt: bool,
    /// What the write sets the `enabled` of a user, a project or a domain to.
    pub enabled: Option<bool>,
    /// An endpoint's new URL, redacted.
    pub url: Option<String>,
}

/// Whose items a request touches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ownership {
    /// There are no items, or all of them belong to the user who makes the request.
    Own,
    /// Some belong to these other users.
    Others(BTreeSet<String>),
    /// The items could belong to anyone.
    Unknown,
}

impl Facts {
    /// Returns the facts of a request whose head has just arrived.
    pub fn new(method: Method) -> Self {
        Self {
            method,
            findings: Findings::default(),
            observed_by: None,
            records_own_writes: false,
            write_target: None,
            write_details: None,
            inspection: Inspection::None,
            progress: Progress::NotSent,
            backend: None,
            is_rejected: false,
            listed: None,
            created: None,
            trustor: None,
            password_user: None,
            is_login: false,
            ec2_key: None,
            started_seq: None,
        }
    }

    /// Returns whether any rule guards or records the request.
    pub fn is_recorded(&self) -> bool {
        self.findings.guard.is_some() || self.observed_by.is_some() || self.is_login
    }

    pub fn subject(&self) -> Option<&Subject> {
        self.findings.subject.as_deref()
    }

    /// Returns what the path says about a write whose route no rule defines.
    pub fn write_without_route(&self) -> Option<&WriteTarget> {
        if self.findings.resource.is_some() {
            return None;
        }
        self.write_target.as_deref()
    }

    /// Returns whether the request is a write of this kind.
    pub fn is_write_of(&self, kind: WriteKind) -> bool {
        self.write_target
            .as_ref()
            .is_some_and(|write| write.kind == kind)
    }

    /// Returns the user as whom Keystone has acted.
    pub fn caller(&self) -> Option<&Identity> {
        if self.is_login {
            return Some(&self.findings.new_token.as_ref()?.identity);
        }
        let of_token = self.findings.caller.identity();
        self.password_user.as_ref().or(of_token).map(Arc::as_ref)
    }

    /// Returns the user whose budget pays for the request. With impersonation that is the trustee,
    /// who could otherwise use up the trustor's.
    pub fn principal(&self) -> Option<&str> {
        let caller = self.caller()?;
        Some(caller.actor().unwrap_or(&caller.user_id))
    }

    /// Returns the item that the request has created, unless it has created a list of them.
    pub fn created_item(&self) -> Option<&Item> {
        match self.created.as_deref()? {
            Created::One(item) => Some(item),
            Created::List(_) => None,
        }
    }

    /// Returns a new user or a new trust. A new credential can also name a trust, so its user is
    /// not all whom it may concern.
    pub fn created_with_owners(&self) -> Option<&Item> {
        let created = self.created_item()?;
        (!created.owners.is_empty() && !created.is_credential()).then_some(created)
    }

    /// Returns the owner that a lookup has found for a write whose path does not prove one.
    pub fn looked_up_owner(&self) -> Option<&str> {
        self.write_details.as_ref()?.owner.as_deref()
    }
}
