//! Detection of a request that comes back to the gateway which sent it (RFC 8586).
//!
//! `Via` would serve too, but it turns compression off in nginx.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue};
use pingora::http::RequestHeader;

use crate::request::hop::members;

static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
/// A random name, so that one gateway may still stand in front of another.
static OWN_ENTRY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let name = format!("trustgate-{:016x}", fastrand::u64(..));
    HeaderValue::try_from(name).expect("the name is ASCII")
});

/// Adds this process's entry to a request for Keystone.
pub(super) fn mark(head: &mut RequestHeader) -> pingora::Result<()> {
    head.append_header(&CDN_LOOP, &*OWN_ENTRY).map(drop)
}

/// Returns whether this process has sent a request with these headers.
pub fn has_looped(headers: &HeaderMap) -> bool {
    members(headers.get_all(&CDN_LOOP)).any(|entry| entry == OWN_ENTRY.as_bytes())
}
