//! The facts that authorization gathers about a request.

mod event;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::slice;

use super::delivery::{Access, Attempt, TokenStatus};
use super::outcome::{Effect, Operation, Progress};
use super::ownership::{Ownership, ownership};
use crate::keystone::{IntrospectionError, TokenDetails};
use crate::policy::{
    ActiveRule, AllowReason, ChangeKind, Decision, EC2, Handling, Identity, Item, Outcome, Reason,
    RuleName,
};
use crate::request::is_write;
use crate::request::target::Target;
use crate::telemetry::METRICS;

/// More ids than this do not fit in a line.
const MAX_LISTED_ITEMS: usize = 500;
/// Users choose a credential's type, so a list can have any number of them.
const MAX_LISTED_TYPES: usize = 20;

/// What is known about one request. The stages of authorization write to it, and only the log
/// reads it.
pub struct Record {
    /// The backend that replied, or else the last one that was tried.
    pub(super) backend: Option<String>,
    /// The rule whose route matched. It is `None` if the request is not guarded.
    pub(super) active_rule: Option<ActiveRule>,
    pub(super) decision: Option<LoggedDecision>,
    pub(super) target: Option<Target>,
    pub(super) owner: Option<String>,
    /// The name of a user who is being deleted.
    pub(super) owner_name: Option<String>,
    /// The trustor of a trust that a stored EC2 key names.
    pub(super) trustor: Option<String>,
    /// The trustee of a trust that is being created or deleted.
    pub(super) trustee: Option<String>,
    /// The domain that the token is scoped to, if the owner is in it too.
    pub(super) domain: Option<String>,
    pub(super) item_id: Option<String>,
    pub(super) item_type: Option<String>,
    pub(super) change: Option<ChangeKind>,
    /// The comment of the temporary exemption that allows the request.
    pub(super) comment: Option<String>,
    pub(super) effect: Effect,
    pub(super) records_own_writes: bool,
    /// The sequence number of the request's `write started` event.
    pub started_seq: Option<u64>,
    token: TokenStatus,
    caller: Option<Identity>,
    listed: Option<Box<ListedItems>>,
    login: Option<Box<Login>>,
    detail: Option<String>,
}

/// The items of other users that a list holds.
#[derive(Default)]
struct ListedItems {
    ids: Vec<String>,
    count: u64,
    types: BTreeSet<String>,
}

/// How a token was issued.
struct Login {
    methods: Vec<String>,
    scope: String,
    audit_chain_id: Option<Box<str>>,
}

/// A decision, and the rule that made it. That is not always the rule whose route matched.
#[derive(Clone, Copy)]
pub(super) struct LoggedDecision {
    pub rule: RuleName,
    pub decision: Decision,
    pub reason: Reason,
}

impl Record {
    /// Creates the record of a request with this method.
    pub fn new(method: &[u8]) -> Self {
        let operation = if method.eq_ignore_ascii_case(b"GET") {
            Operation::Get
        } else if is_write(method) {
            Operation::Write
        } else {
            Operation::Head
        };
        Self {
            backend: None,
            active_rule: None,
            decision: None,
            target: None,
            owner: None,
            trustor: None,
            trustee: None,
            domain: None,
            item_id: None,
            item_type: None,
            change: None,
            comment: None,
            effect: Effect::new(operation),
            records_own_writes: false,
            started_seq: None,
            token: TokenStatus::MissingOrInvalid,
            caller: None,
            owner_name: None,
            listed: None,
            login: None,
            detail: None,
        }
    }

    pub(super) fn set_caller(&mut self, caller: &Identity) {
        self.caller = Some(caller.clone());
        self.token = TokenStatus::Valid;
        self.effect.has_caller = true;
    }

    /// Records why the token's user is not known.
    pub(super) fn set_unidentified(&mut self, error: &IntrospectionError) {
        if error.is_inconclusive() {
            self.token = TokenStatus::Unchecked;
        }
        if let IntrospectionError::Failed(failure) = error {
            self.set_detail(failure);
        }
    }

    /// Returns the user whose budget pays for the request. With impersonation that is the trustee,
    /// who could otherwise use up the trustor's.
    pub fn principal(&self) -> Option<&str> {
        let caller = self.caller.as_ref()?;
        Some(caller.actor().unwrap_or(&caller.user_id))
    }

    /// Records Keystone's own spelling of an item's id, and its type.
    pub(super) fn set_item(&mut self, item: &Item) {
        if let Some(id) = &item.id {
            self.item_id = Some(id.clone());
        }
        if let Some(item_type) = &item.item_type {
            self.item_type = Some(item_type.clone());
        }
    }

    /// Records whose items a reply holds, and which. `items` is `None` if that is not known.
    pub(super) fn set_reply_items(&mut self, caller: Option<&Identity>, items: Option<Vec<Item>>) {
        let Some(items) = items else {
            self.effect.reply_items = Some(Ownership::Unknown);
            return;
        };
        let mut listed = ListedItems::default();
        let mut all_owners = Vec::with_capacity(items.len());
        for item in items {
            if ownership(caller, Some(slice::from_ref(&item.owners))) != Ownership::Own {
                listed.add(&item);
            }
            all_owners.push(item.owners);
        }
        self.effect.reply_items = Some(ownership(caller, Some(&all_owners)));
        // A request for one item has named it already.
        if self.item_id.is_none() && listed.count > 0 {
            self.listed = Some(Box::new(listed));
        }
    }

    /// Records that Keystone has issued a token, whose user is not known yet.
    pub(super) fn set_login(&mut self) {
        self.active_rule = Some(ActiveRule::recording(RuleName::Logins));
        self.effect.operation = Operation::Login;
        self.caller = None;
        self.item_id = None;
        self.item_type = None;
        // `report rollout` still needs a login that enforce mode would deny for its spelling.
        if !self.decision.is_some_and(|made| made.decision.is_dry_run()) {
            self.decision = Some(LoggedDecision {
                rule: RuleName::Logins,
                decision: Decision::Allow,
                reason: Reason::Allowed(AllowReason::Recorded),
            });
        }
    }

    /// Records who has logged in, and with what. `ec2_key` is the access key in the request.
    pub(super) fn describe_login(&mut self, token: TokenDetails, ec2_key: Option<String>) {
        let has_method = |name| token.methods.iter().any(|method| method == name);
        let is_ec2 = ec2_key.is_some() || (has_method("ec2credential") && !has_method("token"));
        let item = if is_ec2 {
            Some((EC2, ec2_key))
        } else if let Some(id) = &token.application_credential_id {
            Some(("application_credential", Some(id.clone())))
        } else {
            let trust_id = token.identity.trust_id();
            trust_id.map(|id| ("trust", Some(id.to_owned())))
        };
        if let Some((item_type, item_id)) = item {
            self.item_type = Some(item_type.into());
            self.item_id = item_id;
        }
        self.login = Some(Box::new(Login {
            scope: token.scope(),
            methods: token.methods,
            audit_chain_id: token.audit_chain_id,
        }));
        self.caller = Some(token.identity);
    }

    /// Records what went wrong with Keystone.
    pub fn set_detail(&mut self, detail: impl Display) {
        self.detail = Some(detail.to_string());
    }

    /// Records that the gateway refuses the request.
    pub fn set_rejected(&mut self) {
        self.effect.is_rejected = true;
    }

    /// Returns the outcome so far, or `None` if the request is not guarded.
    fn outcome(&self) -> Option<Outcome> {
        self.active_rule?;
        Some(self.effect.outcome())
    }

    /// Returns what the delivery of events depends on, if a rule records the request.
    pub fn attempt(&self) -> Option<Attempt> {
        let decision = self.decision.map(|made| made.decision);
        let access = match self.effect.operation {
            Operation::Get | Operation::Head => Access::Read,
            Operation::Write if self.effect.target == Ownership::Own => Access::OwnWrite,
            Operation::Write => Access::OtherWrite,
            Operation::Login => Access::Login,
        };
        Some(Attempt {
            access,
            outcome: self.effect.outcome(),
            token: self.token,
            is_enforced: self.active_rule?.handling == Handling::Enforce,
            is_exempt: decision == Some(Decision::Exempt),
            is_dry_run: decision.is_some_and(Decision::is_dry_run),
            records_own_writes: self.records_own_writes,
            has_start_event: self.started_seq.is_some(),
            has_succeeded: matches!(self.effect.progress, Progress::Replied(..400)),
        })
    }

    /// Counts the decision in the metrics, if one was made.
    pub fn count_decision(&self) {
        if let Some(made) = self.decision {
            METRICS
                .decisions(made.rule, made.decision, made.reason)
                .inc();
        }
    }

    /// Counts the request's audit event in the metrics.
    pub fn count_event(&self) {
        if let Some(rule) = self.rule() {
            let reason = self.decision.map(|made| made.reason);
            METRICS
                .audit_events(rule, self.effect.outcome(), reason)
                .inc();
        }
    }

    /// Returns the rule that made the decision, or else the one whose route matched.
    fn rule(&self) -> Option<RuleName> {
        let matched = self.active_rule.map(|active| active.name);
        self.decision.map(|made| made.rule).or(matched)
    }
}

impl ListedItems {
    fn add(&mut self, item: &Item) {
        self.count += 1;
        if self.ids.len() < MAX_LISTED_ITEMS {
            self.ids.extend(item.id.clone());
        }
        if self.types.len() < MAX_LISTED_TYPES {
            self.types.insert(item.type_in_list().to_owned());
        }
    }
}
