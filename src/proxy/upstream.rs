//! Prepares the head that goes to Keystone.

use http::header::{ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, RANGE};
use http::{HeaderName, HeaderValue, Method, Version};
use pingora::Result;
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;

use super::exchange::host_of;
use super::failure::error_of;
use crate::gate::Route;
use crate::policy::Permitted;
use crate::refusal::Refusal;
use crate::request::forwarding::{FORWARDED_FOR, FORWARDED_PROTO, Origin, address_text};
use crate::request::token::{AUTH_TOKEN, is_other_token_header};
use crate::request::{ListRequest, hop};

/// Turns `head`, a copy of the client's, into the one for Keystone.
pub fn prepare(
    head: &mut RequestHeader,
    session: &ServerSession,
    route: Route,
    origin: &Origin,
) -> Result<()> {
    head.set_version(Version::HTTP_11);
    for name in hop::named_by_connection(&head.headers) {
        head.remove_header(&name);
    }
    remove_where(head, |name| {
        hop::is_hop_by_hop(name) || hop::imitates_framing(name) || origin.disbelieves(name)
    });
    match route {
        Route::AsSent => {}
        Route::Checked(permitted) => put_checked(head, permitted)?,
        Route::OwnList(..) | Route::Refuse(_) => return Err(error_of(Refusal::Internal)),
    }
    describe_origin(head, session, origin)
}

/// The same for a request with a body or an effect, which gets a connection of its own. It could
/// not be sent again if a pooled one closed under it, and a server that left its body unread would
/// take that for the next request.
pub fn prepare_unrepeatable(
    head: &mut RequestHeader,
    session: &ServerSession,
    route: Route,
    origin: &Origin,
) -> Result<()> {
    prepare(head, session, route, origin)?;
    if matches!(route, Route::Checked(_)) {
        // Without a length, pingora would announce the dropped body as chunked.
        head.insert_header(CONTENT_LENGTH, 0)?;
    }
    head.insert_header(CONNECTION, "close")
}

/// The head for fetching one of the caller's lists, whole and uncompressed.
pub fn for_own_list(
    session: &ServerSession,
    permitted: &Permitted<ListRequest>,
    origin: &Origin,
) -> Result<RequestHeader> {
    let mut head = session.req_header().clone();
    prepare(&mut head, session, Route::Checked(permitted), origin)?;
    head.set_method(Method::GET);
    remove_where(&mut head, |name| {
        [ACCEPT_ENCODING, RANGE].contains(name) || name.as_str().starts_with("if-")
    });
    Ok(head)
}

/// What was checked is what is sent: the canonical target, the one token, and no body.
fn put_checked(head: &mut RequestHeader, permitted: &Permitted<ListRequest>) -> Result<()> {
    let ListRequest { target, token } = permitted.request();
    if head.raw_path() != target.as_str().as_bytes() {
        head.set_raw_path(target.as_str().as_bytes())?;
    }
    remove_where(head, |name| {
        is_other_token_header(name) || name == CONTENT_LENGTH || name == EXPECT
    });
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
fn describe_origin(
    head: &mut RequestHeader,
    session: &ServerSession,
    origin: &Origin,
) -> Result<()> {
    let mut hops = address_text(origin.peer).into_bytes();
    if origin.is_trusted {
        let earlier = head
            .headers
            .get_all(&FORWARDED_FOR)
            .iter()
            .map(HeaderValue::as_bytes);
        hops = joined(earlier.chain([&hops[..]]), b", ");
    }
    head.insert_header("X-Forwarded-For", hops)?;
    if !(origin.is_trusted && head.headers.contains_key(&FORWARDED_PROTO)) {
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
