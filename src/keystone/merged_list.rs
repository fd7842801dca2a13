//! The merged list for `unfiltered = "own"`: the trusts of which the caller is trustor or trustee.

use std::collections::{BTreeMap, HashSet};
use std::mem::take;

use http::StatusCode;
use http::header::{ETAG, TRANSFER_ENCODING};
use pingora::http::RequestHeader;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::limiter::Allocation;
use crate::request::target::{TRUSTEE, TRUSTOR, Target};
use crate::upstream::{Reply, SendOptions, Upstream, UpstreamError};

/// The size limit for each of the two lists, which is about 50,000 trusts.
const MAX_LIST_BYTES: usize = 32 * 1024 * 1024;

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

/// A list response whose values borrow Keystone's JSON text, so no field is lost or copied.
#[derive(Serialize)]
struct List<'a> {
    trusts: Vec<&'a RawValue>,
    links: serde_json::Map<String, Value>,
    #[serde(flatten)]
    other: BTreeMap<String, &'a RawValue>,
}

impl<'a> List<'a> {
    fn parse(body: &'a [u8]) -> Option<Self> {
        let mut other: BTreeMap<String, &RawValue> = serde_json::from_slice(body).ok()?;
        let trusts = serde_json::from_str(other.remove("trusts")?.get()).ok()?;
        let links = other.remove("links").map_or("{}", RawValue::get);
        let list = Self {
            trusts,
            links: serde_json::from_str(links).ok()?,
            other,
        };
        // Keystone does not page trusts. If one day it does, a page must not pass for the whole.
        let has_next_page = list.links.get("next").is_some_and(|next| !next.is_null());
        let is_truncated = list.other.get("truncated").map(|flag| flag.get()) == Some("true");
        if has_next_page || is_truncated {
            return None;
        }
        Some(list)
    }
}

/// Merges two list bodies into the reply for `query`. Returns `None` unless both are complete
/// lists.
fn merge(first: &[u8], second: &[u8], query: &str) -> Option<Vec<u8>> {
    #[derive(Deserialize)]
    struct Trust {
        id: String,
    }

    let mut list = List::parse(first)?;
    let more = List::parse(second)?;
    let mut seen = HashSet::new();
    for trust in [take(&mut list.trusts), more.trusts].concat() {
        let Trust { id } = serde_json::from_str(trust.get()).ok()?;
        if seen.insert(id) {
            list.trusts.push(trust);
        }
    }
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
    serde_json::to_writer(&mut body, &list).ok()?;
    Some(body)
}

#[cfg(test)]
mod tests;
