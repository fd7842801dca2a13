//! The merged list for `unfiltered = "own"`: the trusts of which the caller is trustor or trustee.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Write};
use std::mem::take;

use http::StatusCode;
use http::header::{ETAG, TRANSFER_ENCODING};
use pingora::http::RequestHeader;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::sync::Semaphore;

use crate::limiter::Allocation;
use crate::request::target::{TRUSTEE, TRUSTOR, Target};
use crate::upstream::{Reply, SendOptions, Upstream, UpstreamError};
use crate::util::Object;
use crate::util::python_json::standardize;

/// The size limit for each of the two lists, which is about 50,000 trusts.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;
/// The merges that may run at once. A merge takes its permit before it fetches anything, so that a
/// flood of merges cannot spend the gateway's time on lists that it then has no memory for.
static PERMITS: Semaphore = Semaphore::const_new(4);

/// Fetches both of the user's lists concurrently, and returns the merged reply. If Keystone refuses
/// either list, that reply is returned.
pub async fn fetch(
    upstream: &Upstream,
    options: SendOptions<'_>,
    memory: &Allocation,
    head_for: impl Fn(&Target) -> pingora::Result<RequestHeader>,
    target: &Target,
    user_id: &str,
) -> Result<Reply, UpstreamError> {
    let _permit = memory.acquire_permit(&PERMITS).await?;
    let list_by = async |filter| {
        let head = |_: &_| head_for(&target.filtered_by(filter, user_id));
        let mut reply = upstream.send(options, head).await?;
        if reply.buffer_body(MAX_LIST_BYTES, memory).await?.is_none() {
            return Err(UpstreamError::TooLarge);
        }
        Ok(reply)
    };
    let (mut reply, as_trustee) = tokio::try_join!(list_by(TRUSTOR), list_by(TRUSTEE))?;
    if reply.head.status != StatusCode::OK {
        return failure(reply);
    }
    if as_trustee.head.status != StatusCode::OK {
        return failure(as_trustee);
    }

    let first = take(&mut reply.body);
    let second = as_trustee.body;
    let result_bytes = first.len() + second.len();
    let index_bytes = result_bytes / 5;
    memory.grow(result_bytes + index_bytes)?;
    let freed_bytes = first.capacity() + second.capacity() + index_bytes;
    let query = target.query().to_owned();
    let merged = memory
        .run_blocking(move || merge(&first, &second, &query))
        .await?;
    memory.shrink(freed_bytes)?;

    reply.body = merged.flatten().ok_or(UpstreamError::Unreadable)?;
    reply.head.remove_header(&ETAG);
    reply.head.remove_header(&TRANSFER_ENCODING);
    reply.head.set_content_length(reply.body.len())?;
    Ok(reply)
}

/// Forwards Keystone's error response. Any other status, including a redirect, is an upstream
/// error.
fn failure(reply: Reply) -> Result<Reply, UpstreamError> {
    match reply.head.status.as_u16() {
        400.. => Ok(reply),
        status => Err(UpstreamError::Status(status)),
    }
}

/// A list response. Its trusts and other fields are Keystone's own text, so nothing is lost or changed.
struct List<'a> {
    /// The id and the JSON of each trust.
    trusts: Vec<(String, &'a [u8])>,
    links: serde_json::Map<String, Value>,
    other: BTreeMap<String, &'a [u8]>,
}

impl<'a> List<'a> {
    /// Returns `None` unless `body` is a complete list.
    fn parse(body: &'a [u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Trust {
            id: String,
        }

        let standard = standardize(body);
        // Each value has the same offset in the standardized text as in the original.
        let original = |value: &RawValue| {
            let start = value.get().as_ptr().addr() - standard.as_ptr().addr();
            &body[start..start + value.get().len()]
        };
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_slice(&standard).ok()?;
        let mut trusts = Vec::new();
        for trust in serde_json::from_str::<Vec<&RawValue>>(fields.remove("trusts")?.get()).ok()? {
            let Object(Trust { id }) = serde_json::from_str(trust.get()).ok()?;
            trusts.push((id, original(trust)));
        }
        let links = fields.remove("links").map_or("{}", RawValue::get);
        let list = Self {
            trusts,
            links: serde_json::from_str(links).ok()?,
            other: fields
                .into_iter()
                .map(|(name, value)| (name, original(value)))
                .collect(),
        };
        // Keystone does not page trusts. If one day it does, a page must not pass for the whole.
        let has_next_page = list.links.get("next").is_some_and(|next| !next.is_null());
        let is_truncated = list
            .other
            .get("truncated")
            .is_some_and(|flag| flag == b"true");
        if has_next_page || is_truncated {
            return None;
        }
        Some(list)
    }

    fn write_to(&self, body: &mut Vec<u8>) -> io::Result<()> {
        body.write_all(br#"{"trusts":["#)?;
        for (index, (_, trust)) in self.trusts.iter().enumerate() {
            if index > 0 {
                body.push(b',');
            }
            body.write_all(trust)?;
        }
        body.write_all(br#"],"links":"#)?;
        serde_json::to_writer(&mut *body, &self.links)?;
        for (name, value) in &self.other {
            write!(body, ",{}:", Value::from(name.as_str()))?;
            body.write_all(value)?;
        }
        body.write_all(b"}")
    }
}

/// Merges two list bodies into the reply for `query`. Returns `None` unless both are complete
/// lists.
fn merge(first: &[u8], second: &[u8], query: &str) -> Option<Vec<u8>> {
    let mut list = List::parse(first)?;
    let more = List::parse(second)?;
    list.trusts.extend(more.trusts);
    let mut seen = HashSet::new();
    list.trusts.retain_mut(|(id, _)| seen.insert(take(id)));
    for (name, value) in more.other {
        list.other.entry(name).or_insert(value);
    }
    if let Some(Value::String(link)) = list.links.get_mut("self") {
        link.truncate(link.find('?').unwrap_or(link.len()));
        if !query.is_empty() {
            link.extend(["?", query]);
        }
    }
    let mut body = Vec::with_capacity(first.len() + second.len());
    list.write_to(&mut body).ok()?;
    Some(body)
}

#[cfg(test)]
mod tests;
