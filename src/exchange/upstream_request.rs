//! Construction of the request head that is sent to Keystone.

use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, COOKIE, EXPECT, HOST, RANGE};
use http::{HeaderName, HeaderValue, Version};
use pingora::Result;
use pingora::http::RequestHeader;

use super::InboundRequest;
use crate::request::target::Target;
use crate::request::token::{AUTH_TOKEN, Token, is_token_header_alias};
use crate::request::{Method, hop};
use crate::upstream::RetryPolicy;

/// The form in which an allowed request is sent to Keystone.
pub enum UpstreamRequest {
    AsSent,
    /// The client's own request with its first token and no other, so that Keystone acts as the user
    /// whom the event names.
    WithOneToken,
    Canonical(Canonical),
}

/// What the gateway does with the reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplyUse {
    Forwarded,
    /// The gateway reads the reply first, and so asks for it uncompressed.
    Inspected,
}

/// A request with the canonical method and target and exactly one token, so that Keystone sees what
/// was authorized.
pub struct Canonical {
    pub method: Method,
    pub target: Target,
    pub token: Token,
}

impl UpstreamRequest {
    /// Builds the head to send.
    pub fn head(
        &self,
        request: &InboundRequest,
        body: &[u8],
        reply_use: ReplyUse,
    ) -> Result<RequestHeader> {
        match self {
            Self::AsSent => as_sent(request, body, reply_use),
            Self::WithOneToken => {
                let mut head = as_sent(request, body, reply_use)?;
                set_only_token(&mut head, request.first_token().as_ref())?;
                Ok(head)
            }
            Self::Canonical(canonical) => canonical.head(request, body, reply_use),
        }
    }

    /// Returns whether the request is sent in its canonical form.
    pub fn is_canonical(&self) -> bool {
        matches!(self, Self::Canonical(_))
    }

    /// Returns when the request may be retried. A request with a body is never retried, and so
    /// never shares a connection: a server that left the body unread would parse it as the next
    /// request.
    pub fn retry_policy(&self, request: &InboundRequest) -> RetryPolicy {
        // Servers disagree on a method in lower case, which only the canonical form corrects.
        let is_method_clear =
            self.is_canonical() || request.method.canonical() == Some(&request.head.method);
        if request.method.is_write() || !is_method_clear || request.has_body() {
            RetryPolicy::Never
        } else if Token::from_request(&request.head.headers).is_ok() {
            RetryPolicy::IfUnhealthy
        } else {
            // It may be a browser's federation callback, whose code works once.
            RetryPolicy::IfBroken
        }
    }
}

impl Canonical {
    /// Builds the head to send.
    pub fn head(
        &self,
        request: &InboundRequest,
        body: &[u8],
        reply_use: ReplyUse,
    ) -> Result<RequestHeader> {
        let mut head = as_sent(request, body, reply_use)?;
        if let Some(method) = self.method.canonical() {
            head.set_method(method.clone());
        }
        if head.raw_path() != self.target.as_str().as_bytes() {
            head.set_raw_path(self.target.as_str().as_bytes())?;
        }
        head.remove_header(&EXPECT);
        set_only_token(&mut head, Some(&self.token))?;

        if self.method.is_read() {
            head.remove_header(&CONTENT_LENGTH);
        }
        if self.method.is_read() && reply_use == ReplyUse::Inspected {
            // Nothing may let Keystone leave out the body, or a part of it.
            head.set_method(http::Method::GET);
            remove_where(&mut head, |name| {
                name == RANGE || name.as_str().starts_with("if-")
            });
        }
        Ok(head)
    }
}

/// Copies the client's head without its hop-by-hop headers, and sets the buffered body's length.
fn as_sent(request: &InboundRequest, body: &[u8], reply_use: ReplyUse) -> Result<RequestHeader> {
    let mut head = request.head.clone();
    head.set_version(Version::HTTP_11);
    for name in hop::connection_options(&head.headers) {
        head.remove_header(&name);
    }
    remove_where(&mut head, |name| {
        hop::is_hop_by_hop(name)
            || hop::is_framing_alias(name)
            || request.client_info.is_untrusted_header(name)
    });
    if request.expects_continue() {
        head.remove_header(&EXPECT);
    }
    if request.has_body() {
        head.insert_header("Content-Length", body.len())?;
    }
    if reply_use == ReplyUse::Inspected {
        // Without this header, the backend could choose any coding.
        head.insert_header(ACCEPT_ENCODING, HeaderValue::from_static("identity"))?;
    }
    set_forwarding_headers(&mut head, request)?;
    Ok(head)
}

/// Replaces every header that Keystone could read a token from with `token`.
fn set_only_token(head: &mut RequestHeader, token: Option<&Token>) -> Result<()> {
    remove_where(head, is_token_header_alias);
    let Some(token) = token else {
        head.remove_header(&AUTH_TOKEN);
        return Ok(());
    };
    // The header is absent if the token came under another name, or if `Connection` named it.
    let sent = head.headers.get_all(&AUTH_TOKEN);
    if !sent.iter().eq([token.header_value()]) {
        head.insert_header("X-Auth-Token", token.header_value())?;
    }
    Ok(())
}

/// Sets the headers from which Keystone learns the client's address and builds its links.
fn set_forwarding_headers(head: &mut RequestHeader, request: &InboundRequest) -> Result<()> {
    let client_info = &request.client_info;
    // Keystone takes the last entry for the client, or else the whole list.
    head.insert_header("X-Forwarded-For", &request.client_text)?;
    if !client_info.has_trusted_scheme_header(&head.headers) {
        head.insert_header(
            "X-Forwarded-Proto",
            HeaderValue::from_static(client_info.scheme.name()),
        )?;
    }
    if !head.headers.contains_key(HOST) {
        head.insert_header(HOST, request.host())?;
    }
    // HTTP/2 may split the cookies over several fields, and HTTP/1 may not.
    if request.head.version == Version::HTTP_2 && head.headers.contains_key(COOKIE) {
        let cookies = head.headers.get_all(COOKIE).iter();
        let cookies: Vec<_> = cookies.map(HeaderValue::as_bytes).collect();
        head.insert_header(COOKIE, cookies.join(&b"; "[..]))?;
    }
    Ok(())
}

fn remove_where(head: &mut RequestHeader, is_unwanted: impl Fn(&HeaderName) -> bool) {
    let unwanted = head.headers.keys().filter(|name| is_unwanted(name));
    for name in unwanted.cloned().collect::<Vec<_>>() {
        head.remove_header(&name);
    }
}
