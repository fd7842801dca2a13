//! A client's request, in the form that HTTP/1 and HTTP/2 share.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::header::{EXPECT, HOST};
use http::uri::Authority;
use pingora::http::RequestHeader;
use pingora::http::authority::raw_target_authority;

use crate::limiter::Allocation;
use crate::request::forwarding::ClientInfo;
use crate::request::head::{Framing, RequestLine};
use crate::request::token::Token;
use crate::request::{Method, Rejection};
use crate::upstream::Initiator;

/// A valid request head, with the details of its connection.
pub struct InboundRequest {
    pub head: RequestHeader,
    /// The method in `head`, parsed.
    pub method: Method,
    /// The target as it was sent. The one in `head` has lost its fragment.
    pub target: Bytes,
    pub framing: Framing,
    pub client_info: ClientInfo,
    /// The client's address as text, which both Keystone and the log get.
    pub client_text: String,
    /// The address that the client connected to.
    pub local: SocketAddr,
}

impl InboundRequest {
    /// Returns the host that the client asked for, or else the address that it connected to.
    pub fn host(&self) -> String {
        let head = &self.head;
        let in_header = head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let in_authority = head.uri.authority().map(Authority::as_str);
        let in_target = || str::from_utf8(raw_target_authority(head.raw_path()).authority()?).ok();
        match in_header.or(in_authority).or_else(in_target) {
            Some(host) => host.to_owned(),
            None => self.local.to_string(),
        }
    }

    /// Returns the `Host` that Keystone's web server gets. The protocol layer has checked that an
    /// authority in the target agrees with it.
    pub fn virtual_host(&self) -> Cow<'_, [u8]> {
        match self.head.headers.get(HOST) {
            Some(host) => host.as_bytes().into(),
            None => self.host().into_bytes().into(),
        }
    }

    /// Returns the one token with which a request is forwarded if a rule applies to it.
    pub fn first_token(&self) -> Option<Token> {
        Token::first_in(&self.head.headers)
    }

    /// Returns whether the head announces a body.
    pub fn has_body(&self) -> bool {
        self.framing != Framing::Length(0)
    }

    /// Returns this client as the initiator of an upstream request.
    pub fn initiator<'a>(&self, memory: &'a Allocation) -> Initiator<'a> {
        Initiator::Client {
            address: self.client_info.client,
            memory,
        }
    }

    /// Returns whether the client waits for `100 Continue` before it sends the body.
    pub fn expects_continue(&self) -> bool {
        let mut expectations = self.head.headers.get_all(EXPECT).iter();
        expectations.any(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
    }
}

/// A valid request, or what is known about an invalid one.
pub type ParsedHead = Result<InboundRequest, RejectedHead>;

/// A head that the protocol layer rejected.
pub struct RejectedHead {
    pub rejection: Rejection,
    pub client: IpAddr,
    pub method: Bytes,
    pub target: Bytes,
}

/// Returns the client's IP address.
pub fn client_address(parsed: &ParsedHead) -> IpAddr {
    match parsed {
        Ok(request) => request.client_info.client,
        Err(rejected) => rejected.client,
    }
}

/// Returns the method and the target, as they were sent.
pub fn request_line(parsed: &ParsedHead) -> RequestLine<'_> {
    match parsed {
        Ok(request) => RequestLine {
            method: request.head.method.as_str().as_bytes(),
            target: &request.target,
        },
        Err(rejected) => RequestLine {
            method: &rejected.method,
            target: &rejected.target,
        },
    }
}

/// Returns the method, parsed.
pub fn method_of(parsed: &ParsedHead) -> Method {
    match parsed {
        Ok(request) => request.method,
        Err(rejected) => Method::parse(&rejected.method),
    }
}
