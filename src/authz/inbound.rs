//! A client's request, in the form that HTTP/1 and HTTP/2 share.

use std::net::SocketAddr;

use bytes::Bytes;
use http::header::{EXPECT, HOST};
use http::uri::Authority;
use pingora::http::RequestHeader;
use pingora::http::authority::raw_target_authority;

use crate::limiter::Allocation;
use crate::policy::WriteTarget;
use crate::request::forwarding::ClientInfo;
use crate::request::head::Framing;
use crate::request::is_write;
use crate::upstream::Initiator;

/// A valid request head, with the details of its connection.
pub struct InboundRequest {
    pub head: RequestHeader,
    /// The target as it was sent. The one in `head` has lost its fragment.
    pub target: Bytes,
    pub framing: Framing,
    pub client_info: ClientInfo,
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

    /// Returns whether the method is GET or HEAD. Some servers accept a method in any letter case.
    pub fn is_read(&self) -> bool {
        self.head.method.as_str().eq_ignore_ascii_case("GET") || self.is_head()
    }

    /// Returns whether the method is HEAD, in any letter case.
    pub fn is_head(&self) -> bool {
        self.head.method.as_str().eq_ignore_ascii_case("HEAD")
    }

    /// Returns whether the method can change something.
    pub fn is_write(&self) -> bool {
        is_write(self.head.method.as_str())
    }

    /// Returns whether the method is POST, in any letter case.
    pub fn is_post(&self) -> bool {
        self.head.method.as_str().eq_ignore_ascii_case("POST")
    }

    /// Returns what the path says about the item, if this is a write and its target is plain.
    pub fn write_target(&self) -> Option<WriteTarget> {
        WriteTarget::of(self.head.method.as_str(), &self.target)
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
