//! Inspection of a successful reply, which finds out what it shows and what it has created.

use std::mem::take;
use std::sync::Arc;

use http::header::CONTENT_ENCODING;

use super::facts::{Facts, Inspection, ListedItems, Ownership, Progress};
use super::write_lookups::caller_now;
use super::write_target::WriteKind;
use crate::exchange::{Abort, Caller, Exchange, MAX_ITEM_BYTES};
use crate::policy::body::BlobTrust;
use crate::policy::{
    AllowReason, Handling, Identity, Item, OwnerSource, TRUST, created_in, items_in, may_hold_items,
};
use crate::request::target::Target;
use crate::request::{Method, Rejection};
use crate::upstream::Reply;

/// The size limit for inspecting a list. A longer one is streamed, and its owners are not logged.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;

impl Inspection {
    /// Decides for a request that is about to be sent. `sent_target` is the client's spelling.
    pub fn of(facts: &Facts, sent_target: &[u8]) -> Self {
        let findings = &facts.findings;
        if !facts.is_recorded() {
            return Self::None;
        }
        if findings.list.is_some() {
            return Self::CheckedList;
        }
        if !findings
            .guard
            .as_ref()
            .is_some_and(|guard| guard.rule.shows_items())
        {
            return Self::of_write(facts);
        }
        if findings.evaluations().is_none() {
            return Self::UndecidedItem;
        }
        let (Some(resource), Some(_)) = (&findings.resource, &findings.subject) else {
            return Self::AnyItems;
        };
        if facts.method.is_write() {
            Self::ChangedItem
        } else if is_scoped_to_caller(facts, sent_target) {
            Self::None
        } else if matches!(resource.route.owners, OwnerSource::InLookup(_)) {
            Self::PartOfItem
        } else {
            Self::Items
        }
    }

    fn of_write(facts: &Facts) -> Self {
        let is_post_on_route = facts.method == Method::Post && facts.findings.resource.is_some();
        let is_creation = is_post_on_route || facts.is_write_of(WriteKind::Creation);
        let has_event = facts.records_own_writes || facts.target_ownership() != Ownership::Own;
        if is_creation && has_event {
            Self::NewItem
        } else {
            Self::Origin
        }
    }

    /// Returns whether the reply must be whole and uncompressed.
    pub fn needs_body(self) -> bool {
        !matches!(self, Self::None | Self::Origin)
    }
}

/// Returns whether a read can return only the caller's own items.
fn is_scoped_to_caller(facts: &Facts, sent_target: &[u8]) -> bool {
    let (Some(evaluations), Some(resource)) =
        (facts.findings.evaluations(), &facts.findings.resource)
    else {
        return false;
    };
    let evaluation = evaluations.of_route;
    let is_scoped_to_target = match evaluation.result {
        Ok(AllowReason::Owner) => true,
        // Audit mode sends the client's spelling, in which Keystone may not find the filter.
        Ok(AllowReason::OwnFilter) => {
            evaluation.handling == Handling::Enforce
                || resource.target.as_str().as_bytes() == sent_target
        }
        _ => evaluation.adds_a_filter(),
    };
    is_scoped_to_target && facts.target_ownership() == Ownership::Own
}

/// Adds the trusts that a checked list has shown to the facts. If `has_more`, the client is about
/// to get trusts that have not been read yet.
pub fn note_checked_list(facts: &mut Facts, has_more: bool) {
    let Some(list) = &facts.findings.list else {
        return;
    };
    if let Progress::RepliedOutsideApi = facts.progress {
        if list.is_unreadable {
            return;
        }
        // A readable list is a sign of the API too.
        facts.progress = Progress::Replied(200);
    }
    let is_known = !(has_more || list.is_unreadable || list.has_more_trusts_of_others);
    let is_ordinary =
        is_known && list.trusts_of_others.is_empty() && facts.target_ownership() == Ownership::Own;
    if is_ordinary {
        return;
    }
    let shown = match facts.method {
        Method::Head => Some(&[][..]),
        _ => is_known.then_some(&list.trusts_of_others[..]),
    };
    facts.listed = Some(Box::new(ListedItems::of(facts.caller(), shown)));
}

/// Reads one successful reply, and adds what it finds to the facts.
pub struct Inspector<'a> {
    pub exchange: &'a Exchange<'a>,
    pub reply: &'a mut Reply,
    pub facts: &'a mut Facts,
}

impl Inspector<'_> {
    /// Carries out the inspection that the facts name.
    pub async fn inspect(mut self) -> Result<(), Abort> {
        // An item in the reply is a sign of the API too.
        if matches!(self.facts.progress, Progress::RepliedOutsideApi) {
            if self.holds_no_item().await? {
                return Ok(());
            }
            self.facts.progress = Progress::Replied(self.status());
        }
        self.identify_writer().await;
        match self.facts.inspection {
            Inspection::None | Inspection::CheckedList | Inspection::PartOfItem => {}
            Inspection::UndecidedItem
                if is_scoped_to_caller(self.facts, &self.exchange.request.target) => {}
            Inspection::Items | Inspection::UndecidedItem | Inspection::AnyItems => {
                self.list_items().await?
            }
            Inspection::ChangedItem => self.read_changed_item().await?,
            Inspection::NewItem => self.read_new_item().await?,
            Inspection::Origin => self.note_password_change(),
        }
        self.look_up_trustor().await;
        Ok(())
    }

    /// Asks once more about a token that Keystone has called invalid and has then accepted. It may
    /// have become valid in between, or one of Keystone's workers may have given a stale answer.
    async fn identify_writer(&mut self) {
        if self.facts.method.is_write()
            && matches!(self.facts.findings.caller, Caller::Anonymous)
            && let Some(token) = self.exchange.request.first_token()
        {
            caller_now(self.exchange, &token, &mut self.facts.findings).await;
        }
    }

    async fn list_items(&mut self) -> Result<(), Abort> {
        let mut items = self.items().await?;
        // An ambiguous target can also reach a public document, which anyone may request.
        let is_plain =
            self.status() == 200 && !self.reply.head.headers.contains_key(CONTENT_ENCODING);
        let may_be_public = self.facts.inspection == Inspection::AnyItems && is_plain;
        if items.is_none() && may_be_public && self.holds_no_item().await? {
            items = Some(Vec::new());
        }
        self.facts.listed = Some(Box::new(ListedItems::of(
            self.facts.caller(),
            items.as_deref(),
        )));
        Ok(())
    }

    async fn read_changed_item(&mut self) -> Result<(), Abort> {
        let findings = &mut self.facts.findings;
        if let Some(resource) = &findings.resource
            && findings.owners_in_reply.is_none()
        {
            let item = self
                .exchange
                .item_in(self.reply, &resource.rule.item)
                .await?;
            findings.owners_in_reply = item.map(|item| item.owners);
        }
        Ok(())
    }

    async fn read_new_item(&mut self) -> Result<(), Abort> {
        if self.status() == 201 {
            let body = self
                .reply
                .buffer_body(MAX_ITEM_BYTES, self.exchange.memory)
                .await?;
            self.facts.created = body.and_then(created_in).map(Box::new);
        }
        Ok(())
    }

    /// Keystone acts as the user whose old password was sent, whatever the token.
    fn note_password_change(&mut self) {
        if let Some(write) = &self.facts.write_target
            && write.kind == WriteKind::PasswordChange
            && self.status() == 204
            && let Some(user_id) = write.user_id()
            && self
                .facts
                .caller()
                .is_none_or(|caller| caller.user_id != user_id)
        {
            self.facts.password_user = Some(Arc::new(Identity {
                user_id: user_id.to_owned(),
                ..Identity::default()
            }));
        }
    }

    /// Finds the trustor of a trust that a stored EC2 key names, because the key gives access to
    /// that user's account.
    async fn look_up_trustor(&mut self) {
        if let Some(resource) = &self.facts.findings.resource
            && let Some(write) = self
                .facts
                .subject()
                .and_then(|subject| subject.write.as_ref())
            && let BlobTrust::Id(trust_id) = &write.trust
            && self
                .facts
                .caller()
                .is_some_and(|caller| write.names_another_trust(caller))
            && let Some(token) = self.exchange.request.first_token()
        {
            let target = Target::under(resource.prefix(), ["v3", "OS-TRUST", "trusts", trust_id]);
            if let Ok(trust) = self.exchange.fetch(&token, target, &TRUST).await {
                self.facts.trustor = trust.owners.into_iter().next();
            }
        }
    }

    /// Returns the items in the reply, or `None` if they cannot be determined.
    async fn items(&mut self) -> Result<Option<Vec<Item>>, Abort> {
        if self.facts.method == Method::Head {
            return Ok(Some(Vec::new()));
        }
        Ok(self.parse_body(items_in).await?.flatten())
    }

    async fn holds_no_item(&mut self) -> Result<bool, Abort> {
        Ok(self.parse_body(may_hold_items).await? == Some(false))
    }

    /// Calls `parse` with the whole body. Returns `None` if the body is too large.
    async fn parse_body<T: Send + 'static>(
        &mut self,
        parse: fn(&[u8]) -> T,
    ) -> Result<Option<T>, Abort> {
        let memory = self.exchange.memory;
        let announced = self.reply.min_length();
        if announced > MAX_LIST_BYTES {
            return Ok(None);
        }
        // Parsing needs as much memory again as the body. That is charged first, so that a request
        // for which there is no room is shed before its list is read.
        memory.grow(announced)?;
        let whole_body = self.reply.buffer_body(MAX_LIST_BYTES, memory).await?;
        if whole_body.is_none() {
            return Ok(None);
        }
        let body = take(&mut self.reply.body);
        memory.grow(body.len().saturating_sub(announced))?;
        let read = memory.run_blocking(move || (parse(&body), body)).await?;
        let (parsed, body) = read.ok_or(Rejection::Internal)?;
        self.reply.body = body;
        Ok(Some(parsed))
    }

    fn status(&self) -> u16 {
        self.reply.head.status.as_u16()
    }
}
