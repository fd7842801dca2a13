//! The conversion of a request's facts to log fields.

use std::borrow::Cow;

use super::delivery::TokenStatus;
use super::facts::{Facts, Ownership, Progress};
use super::item::MAX_LISTED_ITEMS;
use crate::policy::{Created, Outcome};
use crate::telemetry::{AuditEvent, Count, NO_VALID_TOKEN, Text, redact};

/// The most users that one event lists as `shown`.
const MAX_SHOWN: usize = 200;
/// This is more than Keystone has.
const MAX_METHODS: usize = 16;

impl Facts {
    /// Fills in the fields of `event` that follow from the facts, redacted.
    pub fn describe<'a>(&'a self, event: &mut AuditEvent<'a>) {
        let of_introspection = self.findings.introspection_backend.as_ref();
        let backend = self.backend.as_ref().or(of_introspection);
        event.backend = backend.map(|backend| backend.name.as_str().into());
        event.detail = self.findings.problem.as_deref().map(truncated);
        let Some(effect) = self.effect() else {
            return;
        };
        event.outcome = Some(effect.outcome());
        event.started_seq = self.started_seq.map(Count);
        self.describe_caller(event);
        self.describe_decision(event);
        self.describe_subject(event);
        if let Some(ownership) = effect.reply_items
            && !self.is_rejected
        {
            self.describe_shown(ownership, event);
        }
        if matches!(self.progress, Progress::RepliedOutsideApi) {
            event.outside_api = Some(true);
        }
        if self.is_login {
            self.describe_login(event);
        } else if self.method.is_write() {
            self.describe_write(event);
        }
    }

    fn describe_caller<'a>(&'a self, event: &mut AuditEvent<'a>) {
        if self.token_status() == TokenStatus::MissingOrInvalid
            && event.outcome == Some(Outcome::Unknown)
        {
            event.token_status = Some(NO_VALID_TOKEN.into());
        }
        let Some(caller) = self.caller() else {
            return;
        };
        event.caller = Some(truncated(&caller.user_id));
        event.caller_name = caller.name.as_deref().map(truncated);
        event.audit_id = caller.audit_id.as_deref().map(redacted);
        if let Some(actor) = caller.actor() {
            event.actor = Some(truncated(actor));
            event.trust_id = caller.trust_id().map(redacted);
        }
    }

    fn describe_decision<'a>(&'a self, event: &mut AuditEvent<'a>) {
        event.rule = self.rule();
        if let Some(made) = self.decision() {
            event.decision = Some(made.decision);
            event.reason = Some(made.reason.name().into());
        }
        if let Some(guard) = &self.findings.guard {
            event.domain = guard.shared_domain.as_deref().map(redacted);
            event.comment = guard.comment.as_deref().map(Text::from);
        }
    }

    fn describe_subject<'a>(&'a self, event: &mut AuditEvent<'a>) {
        event.owner = self.owner().map(redacted);
        event.trustor = self.trustor().map(redacted);
        event.trustee = self.trustee().map(redacted);
        let item = self.item();
        event.item_id = item.id.map(redacted_cow);
        event.item_type = item.item_type.map(redacted);
        event.change = self.change().map(|kind| <&str>::from(kind).into());
        if let Some(resource) = &self.findings.resource {
            event.filters = Some(redact::filters(&resource.target).into());
        }
    }

    fn describe_write<'a>(&'a self, event: &mut AuditEvent<'a>) {
        event.concerns = Some(self.concerns());
        if let Some(write) = &self.write_target {
            event.action = Some(write.action.into());
            if !write.targets.is_empty() {
                let targets = write.targets.iter();
                event.targets = Some(
                    targets
                        .map(|(kind, id)| (Text::from(*kind), redacted(id)))
                        .collect(),
                );
            }
        }
        if let Some(details) = &self.write_details {
            event.owner_name = details.deleted_name.as_deref().map(truncated);
            event.role_name = details.role_name.as_deref().map(truncated);
            event.enabled = details.enabled;
            event.url = details.url.as_deref().map(Text::from);
        }
        if self.password_user.is_some() {
            event.caller_from_path = Some(true);
        }
        if let Some(Created::List(ids)) = self.created.as_deref() {
            event.items = Some(all_redacted(ids.iter().take(MAX_LISTED_ITEMS)));
            event.item_count = Some(Count(ids.len() as u64));
        }
    }

    /// Lists the other users whose items the client receives, and those items.
    fn describe_shown<'a>(&'a self, ownership: Ownership, event: &mut AuditEvent<'a>) {
        let users = match ownership {
            Ownership::Unknown => return,
            Ownership::Own => Default::default(),
            Ownership::Others(users) => users,
        };
        event.shown_count = Some(Count(users.len() as u64));
        let listed_users = users.into_iter().take(MAX_SHOWN);
        event.shown = Some(listed_users.map(|id| redacted_cow(id.into())).collect());
        // A request for one item has named it already.
        if let Some(listed) = &self.listed
            && listed.count > 0
            && event.item_id.is_none()
        {
            event.items = Some(all_redacted(&listed.ids));
            event.item_count = Some(Count(listed.count));
            event.item_types = Some(all_redacted(&listed.types));
        }
    }

    fn describe_login<'a>(&'a self, event: &mut AuditEvent<'a>) {
        let Some(token) = &self.findings.new_token else {
            return;
        };
        event.methods = Some(all_redacted(token.methods.iter().take(MAX_METHODS)));
        event.identity_provider = token.identity_provider.as_deref().map(redacted);
        event.scope = Some(redact::truncate(token.scope()).into());
        event.audit_chain_id = token.audit_chain_id.as_deref().map(redacted);
    }
}

fn redacted(id: &str) -> Text<'_> {
    redact::id(id).into()
}

fn redacted_cow(id: Cow<'_, str>) -> Text<'_> {
    match id {
        Cow::Borrowed(id) => redacted(id),
        Cow::Owned(id) => redact::id(&id).into_owned().into(),
    }
}

fn all_redacted<'a>(ids: impl IntoIterator<Item = &'a String>) -> Vec<Text<'a>> {
    ids.into_iter().map(|id| redacted(id)).collect()
}

fn truncated(text: &str) -> Text<'_> {
    redact::truncate(text).into()
}
