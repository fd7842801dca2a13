//! A client's request, as both protocols hand it over.

use std::net::SocketAddr;

use bytes::Bytes;
use http::header::{EXPECT, HOST};
use http::uri::Authority;
use pingora::http::RequestHeader;
use pingora::http::authority::raw_target_authority;

use crate::limiter::Allocation;
use crate::request::forwarding::ClientInfo;
use crate::request::head::Framing;
use crate::upstream::Initiator;

pub struct Inbound {
    pub head: RequestHeader,
    /// As it was sent. The one in `head` has lost its fragment.
    pub target: Bytes,
    pub framing: Framing,
    pub client_info: ClientInfo,
    /// The address that the client reached.
    pub local: SocketAddr,
}

impl Inbound {
    /// The host that the client asked for, or else the address that it reached.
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

    /// Whether the method is GET or HEAD. Some servers take a method in any letter case.
    pub fn is_read(&self) -> bool {
        self.head.method.as_str().eq_ignore_ascii_case("GET") || self.is_head()
    }

    pub fn is_head(&self) -> bool {
        self.head.method.as_str().eq_ignore_ascii_case("HEAD")
    }

    pub fn initiator<'a>(&self, memory: &'a Allocation) -> Initiator<'a> {
        Initiator::Client {
            address: self.client_info.client,
            memory,
        }
    }

    pub fn expects_continue(&self) -> bool {
        let mut expectations = self.head.headers.get_all(EXPECT).iter();
        expectations.any(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
    }
}
