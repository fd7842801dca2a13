//! Response heads: the gateway's own error responses, and the changes that it makes to Keystone's.

mod cors;
pub mod vary;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Version};
use pingora::Result;
use pingora::http::ResponseHeader;

use crate::config::Cors;
use crate::exchange::{Abort, Findings, InboundRequest};
use crate::request::Rejection;
use crate::request::hop;

/// The header in which Keystone and the gateway return a request's id.
pub static REQUEST_ID: HeaderName = HeaderName::from_static("x-openstack-request-id");
static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
/// The fixed part of each rejection's head.
static HEADS: LazyLock<BTreeMap<Rejection, ResponseHeader>> = LazyLock::new(|| {
    let with_head = |&rejection| {
        (
            rejection,
            head_of(rejection).expect("the table's statuses are valid"),
        )
    };
    Rejection::ALL.iter().map(with_head).collect()
});

/// Returns the head and body for an aborted request, or `None` if the client is gone.
pub fn local_reply<'a>(
    abort: &'a Abort,
    request: Option<&InboundRequest>,
    findings: &Findings,
    cors: &Cors,
) -> Option<(Box<ResponseHeader>, &'a [u8])> {
    let (rejection, prefix) = match abort {
        Abort::Denied { rejection, prefix } => (*rejection, prefix.as_str()),
        Abort::Rejected(rejection) | Abort::Failed { rejection, .. } => (*rejection, ""),
        Abort::LookupRefused(reply) => {
            let mut head = Box::new(reply.head().clone());
            prepare_for_client(&mut head, &request?.head.headers).ok()?;
            return Some((head, reply.body()));
        }
        Abort::ClientGone => return None,
    };
    let mut head = Box::new(HEADS.get(&rejection)?.clone());
    head.insert_header(&REQUEST_ID, new_request_id()).ok()?;
    if let Some(delay) = &findings.retry_after
        && rejection == Rejection::IntrospectionFailed
    {
        head.insert_header("Retry-After", delay).ok()?;
    }
    if let Some(request) = request {
        if rejection.status() == 401 {
            add_www_authenticate(&mut head, request, prefix).ok()?;
        }
        cors::allow(&mut head, &request.head.headers, cors).ok()?;
        set_vary(&mut head, &request.head.headers).ok()?;
    }
    Some((head, rejection.body().as_bytes()))
}

fn add_www_authenticate(
    head: &mut ResponseHeader,
    request: &InboundRequest,
    prefix: &str,
) -> Result<()> {
    let url = request
        .client_info
        .public_url(&request.head.headers, &request.host());
    head.insert_header(
        "WWW-Authenticate",
        format!("Keystone uri=\"{url}{prefix}/v3\""),
    )
}

fn head_of(rejection: Rejection) -> Result<ResponseHeader> {
    let mut head = ResponseHeader::build(rejection.status(), None)?;
    head.insert_header(CONTENT_TYPE, HeaderValue::from_static("application/json"))?;
    head.insert_header(CONTENT_LENGTH, rejection.body().len())?;
    head.insert_header("Vary", vary::TOKEN_ONLY.clone())?;
    match rejection.status() {
        405 => head.insert_header("Allow", "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS")?,
        503 => head.insert_header("Retry-After", "2")?,
        _ => {}
    }
    Ok(head)
}

/// Generates a request id in Keystone's format.
pub fn new_request_id() -> String {
    let uuid = uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid();
    format!("req-{uuid}")
}

/// Returns whether `text` is a request id in the form that OpenStack's services accept.
pub fn is_request_id(text: &str) -> bool {
    let is_canonical =
        |uuid: &str| uuid::Uuid::try_parse(uuid).is_ok_and(|it| it.to_string() == uuid);
    text.strip_prefix("req-").is_some_and(is_canonical)
}

/// Makes `head` vary by the token of the request that has these headers.
fn set_vary(head: &mut ResponseHeader, request: &HeaderMap) -> Result<()> {
    match vary::with_tokens(&head.headers, request) {
        Some(vary) => head.insert_header("Vary", vary),
        None => Ok(()),
    }
}

/// Adds `Vary` to the head of Keystone's reply, and removes its hop-by-hop headers.
pub fn prepare_for_client(head: &mut ResponseHeader, request: &HeaderMap) -> Result<()> {
    set_vary(head, request)?;
    for name in hop::connection_options(&head.headers) {
        head.remove_header(&name);
    }
    head.remove_header(&KEEP_ALIVE);
    // No 204 has a body, and some clients would wait for one or fail the stream.
    let length = head.headers.get(CONTENT_LENGTH);
    if head.status == 204 && length.is_some_and(|length| length != "0") {
        head.remove_header(&CONTENT_LENGTH);
    }
    head.set_version(Version::HTTP_11);
    Ok(())
}
