//! The check of an allowed list of trusts, which runs while the list passes through.

use std::mem::take;

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, TRANSFER_ENCODING};
use pingora::http::ResponseHeader;
use tokio::task::yield_now;
use tracing::debug;

use super::list_filter::{ListFilter, TrustMatch};
use crate::exchange::{Abort, Canonical, Exchange, Findings, ListFindings, LookupError};
use crate::keystone::trust_list::Input;
use crate::limiter::Allocation;
use crate::policy::{Handling, Identity, TRUST};
use crate::request::hop::members;
use crate::request::{Method, Rejection};
use crate::upstream::{BodyStream, Reply, UpstreamError};

/// A list that ends within this size is sent with its length. A longer one is sent as it is checked.
const MAX_BUFFERED_BYTES: usize = 1024 * 1024;
/// This takes the place of that size while memory is short.
const MIN_BUFFERED_BYTES: usize = 32 * 1024;
/// The most trusts that are noted for the audit log. Beyond that, their owners count as unknown.
const MAX_NOTED_TRUSTS: usize = 50_000;
/// The estimated memory of one noted trust.
const NOTED_TRUST_BYTES: usize = 400;

/// One list on its way from Keystone to the client.
pub struct CheckedList {
    filter: ListFilter,
    handling: Handling,
    /// Whether even a trust that matches is another user's to the person who asks.
    is_anothers_list: bool,
    /// What has arrived, and has not been checked yet.
    input: Vec<u8>,
    remaining: Option<BodyStream>,
    /// The second half of a merged list. It is requested once the first has been read, because a
    /// Keystone with one worker can send only one reply at a time.
    second_request: Option<Canonical>,
}

impl CheckedList {
    pub fn new(
        filter: ListFilter,
        handling: Handling,
        caller: &Identity,
        second_request: Option<Canonical>,
    ) -> Box<Self> {
        Box::new(Self {
            is_anothers_list: caller.actor().is_some() || filter.user_id() != caller.user_id,
            filter,
            handling,
            input: Vec::new(),
            remaining: None,
            second_request,
        })
    }

    /// Replaces the body of `reply` with the checked start of the list. Returns the rest of the
    /// list, unless that was all.
    pub async fn begin(
        mut self: Box<Self>,
        exchange: &Exchange<'_>,
        reply: &mut Reply,
        findings: &mut Findings,
    ) -> Result<Option<Box<Self>>, Abort> {
        if !self.applies_to(exchange, reply) {
            return Ok(None);
        }
        let memory = exchange.memory;
        let notes = findings.list.get_or_insert_default();
        let mut body = self.start_reading(reply, memory, notes)?;
        memory.grow(body.capacity())?;
        while !self.is_finished() && may_buffer_more(body.len(), memory) {
            let part = self.read_part(exchange, notes).await?;
            let length = body.len() + part.len();
            memory.reserve(&mut body, length)?;
            body.extend_from_slice(&part);
        }
        reply.body = body;
        notes.is_streamed = !self.is_finished();
        if notes.is_streamed {
            debug!("the list is long, and is checked while it is sent");
        } else if notes.has_mismatch {
            debug!("the list has a trust that does not match its filter");
        } else {
            debug!("the list matches its filter");
        }

        let may_differ = notes.has_mismatch || notes.is_streamed || self.filter.is_merging();
        if self.handling == Handling::Enforce && may_differ {
            reply.head.remove_header(&ETAG);
            reply.head.remove_header(&CONTENT_LENGTH);
        }
        if self.handling == Handling::Enforce && !notes.is_streamed {
            set_length(&mut reply.head, reply.body.len()).or(Err(Rejection::Internal))?;
        }
        Ok(notes.is_streamed.then_some(self))
    }

    /// Returns the next part of the checked list, which may be empty, or `None` at its end.
    pub async fn next_part(
        &mut self,
        exchange: &Exchange<'_>,
        findings: &mut Findings,
    ) -> Result<Option<Vec<u8>>, Abort> {
        if self.is_finished() {
            return Ok(None);
        }
        let notes = findings.list.get_or_insert_default();
        self.read_part(exchange, notes).await.map(Some)
    }

    fn applies_to(&self, exchange: &Exchange, reply: &Reply) -> bool {
        let status = reply.head.status;
        match self.handling {
            Handling::Enforce => status.as_u16() < 400,
            // Audit mode has sent the client's own spelling, which may have got a redirect.
            Handling::DryRun => status.is_success() && exchange.request.method != Method::Head,
        }
    }

    fn is_finished(&self) -> bool {
        self.remaining.is_none() && self.second_request.is_none()
    }

    /// Takes over the body of `reply`, and checks the part that has arrived.
    fn start_reading(
        &mut self,
        reply: &mut Reply,
        memory: &Allocation,
        notes: &mut ListFindings,
    ) -> Result<Vec<u8>, Abort> {
        if is_compressed(&reply.head) {
            self.fail(UpstreamError::Compressed, notes)?;
        }
        self.input = take(&mut reply.body);
        self.remaining = reply.remaining.take();
        self.check(0, memory, notes)
    }

    async fn read_part(
        &mut self,
        exchange: &Exchange<'_>,
        notes: &mut ListFindings,
    ) -> Result<Vec<u8>, Abort> {
        let memory = exchange.memory;
        if let Some(request) = self.second_request.take_if(|_| self.remaining.is_none()) {
            // The future is boxed, because it is large and most lists do not need it.
            let mut reply = match Box::pin(exchange.begin_get(request)).await {
                Ok(reply) => reply,
                Err(LookupError::Refused(reply)) => return Err(Abort::LookupRefused(reply)),
                Err(LookupError::Failed(error)) => return Err(error.into()),
            };
            return self.start_reading(&mut reply, memory, notes);
        }
        // A fast backend would otherwise let one long list keep a thread from other requests.
        yield_now().await;
        let checked_before = self.input.len();
        BodyStream::read_into(&mut self.remaining, &mut self.input, Some(memory)).await?;
        self.check(checked_before, memory, notes)
    }

    /// Filters the input, whose new bytes start at `offset`. Returns what the client gets for them.
    fn check(
        &mut self,
        offset: usize,
        memory: &Allocation,
        notes: &mut ListFindings,
    ) -> Result<Vec<u8>, Abort> {
        let is_dry_run = self.handling == Handling::DryRun;
        let unchanged = is_dry_run.then(|| self.input[offset..].to_vec());
        let kind = match self.remaining {
            Some(_) => Input::Partial,
            None => Input::Last,
        };
        let noted_before = notes.trusts_of_others.len();
        let is_unreadable = notes.is_unreadable;
        let observe = |found, json: &[u8]| {
            notes.has_mismatch |= found == TrustMatch::Foreign;
            let shows_anothers = match found {
                TrustMatch::Matching => self.is_anothers_list,
                TrustMatch::Foreign => is_dry_run,
            };
            if shows_anothers {
                note_trust(json, notes);
            }
        };
        let mut kept = Vec::with_capacity(self.input.len());
        if is_unreadable {
            self.input.clear();
        } else if let Err(error) = self
            .filter
            .filter(&mut self.input, kind, &mut kept, observe)
        {
            self.fail(error, notes)?;
        }
        if self.input.len() < self.input.capacity() / 4 && kind == Input::Partial {
            // The buffer would otherwise stay at its largest while the client reads.
            memory.shrink(self.input.capacity() - self.input.len())?;
            self.input.shrink_to_fit();
        }
        if notes.trusts_of_others.len() > noted_before {
            memory.grow((notes.trusts_of_others.len() - noted_before) * NOTED_TRUST_BYTES)?;
        }
        Ok(unchanged.unwrap_or(kept))
    }

    /// Ends the request. Audit mode passes the rest of the reply on unchecked instead.
    fn fail(&self, error: UpstreamError, notes: &mut ListFindings) -> Result<(), UpstreamError> {
        if self.handling == Handling::Enforce {
            return Err(error);
        }
        notes.is_unreadable = true;
        Ok(())
    }
}

fn may_buffer_more(length: usize, memory: &Allocation) -> bool {
    length < MIN_BUFFERED_BYTES || (length <= MAX_BUFFERED_BYTES && memory.may_buffer())
}

fn note_trust(json: &[u8], notes: &mut ListFindings) {
    if notes.trusts_of_others.len() < MAX_NOTED_TRUSTS
        && let Some(trust) = TRUST.read_bare(json)
    {
        notes.trusts_of_others.push(trust);
    } else {
        notes.has_more_trusts_of_others = true;
    }
}

fn is_compressed(head: &ResponseHeader) -> bool {
    let mut codings = members(head.headers.get_all(CONTENT_ENCODING));
    codings.any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}

fn set_length(head: &mut ResponseHeader, length: usize) -> pingora::Result<()> {
    if !head.headers.contains_key(CONTENT_LENGTH) {
        head.remove_header(&TRANSFER_ENCODING);
        head.set_content_length(length)?;
    }
    Ok(())
}
