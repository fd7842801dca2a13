//! The interface between the proxy and a client, which HTTP/1 and HTTP/2 both implement.

use std::net::IpAddr;
use std::pin::Pin;

use bytes::Bytes;
use pingora::http::ResponseHeader;

use crate::authz::{Abort, InboundRequest};
use crate::request::Rejection;
use crate::request::head::RequestLine;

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

/// The error for a client that has disconnected or stopped reading.
pub struct ClientGone;

impl From<ClientGone> for Abort {
    fn from(_: ClientGone) -> Self {
        Self::ClientGone
    }
}

/// Which part of a reply's body is being written.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    NotLast,
    Last,
}

/// The client side of one request.
pub trait Downstream {
    /// Sends `100 Continue`.
    async fn send_continue(&mut self) -> Result<(), ClientGone>;

    /// Returns the next part of the request body, or `None` at its end.
    async fn read(&mut self) -> Result<Option<Bytes>, Abort>;

    /// Completes when the client has cancelled the request.
    async fn closed(&mut self);

    /// Disables keep-alive for this connection.
    fn close_after_reply(&mut self);

    /// Writes the reply's head. If there is no body, this completes the reply.
    async fn write_head(
        &mut self,
        head: Box<ResponseHeader>,
        has_body: bool,
    ) -> Result<(), ClientGone>;

    /// Writes a part of the reply's body.
    async fn write(&mut self, bytes: &[u8], part: Part) -> Result<(), ClientGone>;
}

/// Runs `step`, and cancels it if the client cancels the request.
pub async fn until_client_closes<T>(
    client: &mut impl Downstream,
    step: Pin<&mut impl Future<Output = T>>,
) -> Result<T, ClientGone> {
    tokio::select! {
        biased;
        () = client.closed() => Err(ClientGone),
        outcome = step => Ok(outcome),
    }
}
