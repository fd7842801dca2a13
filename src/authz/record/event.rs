//! The conversion of a request's facts to log fields.

use super::Record;
use crate::authz::delivery::TokenStatus;
use crate::authz::outcome::Progress;
use crate::authz::ownership::Ownership;
use crate::policy::{Identity, Outcome};
use crate::telemetry::{AuditEvent, Count, NO_VALID_TOKEN, Text, redact};

/// The most users that one event lists as `shown`.
const MAX_SHOWN: usize = 200;
/// This is more than Keystone has.
const MAX_METHODS: usize = 16;

impl Record {
    /// Returns the facts as the fields of a log event, redacted.
    pub fn to_event(&self) -> AuditEvent<'_> {
        let caller = self.caller.as_ref();
        let impersonated = caller.filter(|caller| caller.actor().is_some());
        let (shown, shown_count) = self.shown().unzip();
        let listed = self.listed.as_deref().filter(|_| shown.is_some());
        let outcome = self.outcome();
        let is_strangers =
            self.token == TokenStatus::MissingOrInvalid && outcome == Some(Outcome::Unknown);
        let login = self.login.as_deref();
        AuditEvent {
            backend: self.backend.as_deref().map(Text::from),
            rule: self.rule(),
            caller: caller.map(|caller| truncated(&caller.user_id)),
            caller_name: caller.and_then(|caller| caller.name.as_deref().map(truncated)),
            token_status: is_strangers.then(|| NO_VALID_TOKEN.into()),
            actor: impersonated.and_then(Identity::actor).map(truncated),
            trust_id: impersonated.and_then(Identity::trust_id).map(redacted),
            audit_id: caller.and_then(|caller| caller.audit_id.as_deref().map(redacted)),
            owner: self.owner.as_deref().map(redacted),
            owner_name: self.owner_name.as_deref().map(truncated),
            trustor: self.trustor().map(redacted),
            trustee: self.trustee.as_deref().map(redacted),
            domain: self.domain.as_deref().map(redacted),
            item_id: self.item_id.as_deref().map(redacted),
            item_type: self.item_type.as_deref().map(redacted),
            filters: self.target.as_ref().map(redact::filters).map(Text::from),
            decision: self.decision.map(|made| made.decision),
            reason: self.decision.map(|made| made.reason.name().into()),
            comment: self.comment.as_deref().map(Text::from),
            change: self.change.map(<&str>::from).map(Text::from),
            outcome,
            shown,
            shown_count,
            items: listed.map(|listed| all_redacted(&listed.ids)),
            item_count: listed.map(|listed| Count(listed.count)),
            item_types: listed.map(|listed| all_redacted(&listed.types)),
            methods: login.map(|login| all_redacted(login.methods.iter().take(MAX_METHODS))),
            scope: login.map(|login| truncated(&login.scope)),
            audit_chain_id: login.and_then(|login| login.audit_chain_id.as_deref().map(redacted)),
            detail: self.detail.as_deref().map(truncated),
            started_seq: self.started_seq.map(Count),
            ..AuditEvent::default()
        }
    }

    /// Returns the other users whose items the client receives, and their total number.
    fn shown(&self) -> Option<(Vec<Text<'_>>, Count)> {
        if self.effect.is_rejected || matches!(self.effect.progress, Progress::RepliedWithoutEffect)
        {
            return None;
        }
        match self.effect.reply_items.as_ref()? {
            Ownership::Unknown => None,
            Ownership::Own => Some((Vec::new(), Count(0))),
            Ownership::Others(users) => {
                let listed = all_redacted(users.iter().take(MAX_SHOWN));
                Some((listed, Count(users.len() as u64)))
            }
        }
    }

    /// Returns the trustor, unless the key that names the trust is known not to have been stored.
    fn trustor(&self) -> Option<&str> {
        let is_pending =
            matches!(self.effect.progress, Progress::NotSent) && !self.effect.is_rejected;
        let may_be_stored = is_pending || self.effect.outcome().took_effect();
        self.trustor.as_deref().filter(|_| may_be_stored)
    }
}

fn redacted(id: &str) -> Text<'_> {
    redact::id(id).into()
}

fn all_redacted<'a>(ids: impl IntoIterator<Item = &'a String>) -> Vec<Text<'a>> {
    ids.into_iter().map(|id| redacted(id)).collect()
}

fn truncated(text: &str) -> Text<'_> {
    redact::truncate(text).into()
}
