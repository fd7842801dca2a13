//! Prepares the head that goes to Keystone.

use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST};
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method};
use pingora::Result;
use pingora::http::RequestHeader;
use pingora::proxy::Session;

use super::exchange::{Exchange, host_of};
use super::failure::error_of;
use crate::gate::Route;
use crate::policy::Permitted;
use crate::refusal::Refusal;
use crate::request::ListRequest;
use crate::request::forwarding::{FORWARDED_FOR, FORWARDED_PROTO, Origin};
use crate::request::token::{AUTH_TOKEN, is_other_token_header};

/// Finishes `head`, which pingora has copied from the client's and rid of hop-by-hop headers.
pub fn prepare(head: &mut RequestHeader, session: &Session, exchange: &mut Exchange) -> Result<()> {
    match exchange.verdict.route() {
        Route::AsSent => {}
        Route::Checked(permitted) => put_checked(head, permitted)?,
        Route::OwnList(..) | Route::Refuse(_) => return Err(error_of(Refusal::Internal)),
    }
    if exchange.attempts.needs_own_connection() {
        head.insert_header(CONNECTION, HeaderValue::from_static("close"))?;
        if matches!(exchange.verdict.route(), Route::Checked(_)) {
            // Its body is dropped on the way.
            head.insert_header(CONTENT_LENGTH, 0)?;
            head.remove_header(&EXPECT);
        }
    }
    exchange.sends_length = head.headers.contains_key(CONTENT_LENGTH);
    describe_origin(head, session, &exchange.origin)
}

/// The head for fetching one of the caller's lists, whole and uncompressed.
pub fn for_own_list(
    session: &Session,
    permitted: &Permitted<ListRequest>,
    origin: &Origin,
) -> Result<RequestHeader> {
    const LEFT_OUT: [&str; 11] = [
        "accept-encoding",
        "connection",
        "content-length",
        "expect",
        "keep-alive",
        "proxy-authorization",
        "range",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ];
    let mut head = RequestHeader::build(Method::GET, b"/", None)?;
    for (name, value) in &session.req_header().headers {
        if !LEFT_OUT.contains(&name.as_str()) && !name.as_str().starts_with("if-") {
            head.append_header(name, value)?;
        }
    }
    put_checked(&mut head, permitted)?;
    describe_origin(&mut head, session, origin)?;
    Ok(head)
}

/// What was checked is what is sent: the canonical target, and the one token.
fn put_checked(head: &mut RequestHeader, permitted: &Permitted<ListRequest>) -> Result<()> {
    let ListRequest { target, token } = permitted.request();
    if head.raw_path() != target.as_bytes() {
        let target = PathAndQuery::from_maybe_shared(target.as_bytes().clone());
        head.set_uri(target.map_err(|_| error_of(Refusal::TargetTooLong))?.into());
    }
    remove_where(head, is_other_token_header);
    // It is absent if it came under another name, or if `Connection` named it.
    if !head
        .headers
        .get_all(&AUTH_TOKEN)
        .iter()
        .eq([token.header_value()])
    {
        head.insert_header("X-Auth-Token", token.header_value())?;
    }
    Ok(())
}

/// Tells Keystone what it needs to build links that work for the client.
fn describe_origin(head: &mut RequestHeader, session: &Session, origin: &Origin) -> Result<()> {
    remove_where(head, |name| origin.disbelieves(name));
    let peer = origin.peer.to_string();
    let hops = head
        .headers
        .get_all(&FORWARDED_FOR)
        .iter()
        .map(HeaderValue::as_bytes);
    head.insert_header(
        "X-Forwarded-For",
        joined(hops.chain([peer.as_bytes()]), b", "),
    )?;
    if !head.headers.contains_key(&FORWARDED_PROTO) {
        head.insert_header("X-Forwarded-Proto", HeaderValue::from_static(origin.scheme))?;
    }
    if !head.headers.contains_key(HOST) {
        head.insert_header(HOST, host_of(session))?;
    }
    // HTTP/2 may split the cookies over several fields, and HTTP/1 may not.
    if session.is_http2() && head.headers.contains_key(COOKIE) {
        let cookies = head
            .headers
            .get_all(COOKIE)
            .iter()
            .map(HeaderValue::as_bytes);
        head.insert_header(COOKIE, joined(cookies, b"; "))?;
    }
    Ok(())
}

fn joined<'a>(parts: impl Iterator<Item = &'a [u8]>, separator: &[u8]) -> Vec<u8> {
    parts.collect::<Vec<_>>().join(separator)
}

fn remove_where(head: &mut RequestHeader, is_unwanted: impl Fn(&HeaderName) -> bool) {
    let unwanted: Vec<_> = head
        .headers
        .keys()
        .filter(|name| is_unwanted(name))
        .cloned()
        .collect();
    for name in unwanted {
        head.remove_header(&name);
    }
}
