//! What the path needs from a client, whichever protocol it speaks.

use std::net::IpAddr;
use std::pin::Pin;

use bytes::Bytes;
use pingora::http::ResponseHeader;

use crate::gate::{Inbound, Stop};
use crate::request::Rejection;
use crate::request::head::RequestLine;

pub type Arrival = Result<Inbound, Rejected>;

/// A head that its protocol could not take.
pub struct Rejected {
    pub rejection: Rejection,
    pub client: IpAddr,
    pub method: Bytes,
    pub target: Bytes,
}

pub fn client_of(arrival: &Arrival) -> IpAddr {
    match arrival {
        Ok(request) => request.client_info.client,
        Err(rejected) => rejected.client,
    }
}

pub fn request_line(arrival: &Arrival) -> RequestLine<'_> {
    match arrival {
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

/// The client has left, or has stopped reading.
pub struct Gone;

impl From<Gone> for Stop {
    fn from(_: Gone) -> Self {
        Self::ClientGone
    }
}

/// Which part of a reply's body is being written.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    NotLast,
    Last,
}

pub trait Downstream {
    /// Sends `100 Continue`.
    async fn invite_body(&mut self) -> Result<(), Gone>;

    /// The next part of the request's body, until its end.
    async fn read(&mut self) -> Result<Option<Bytes>, Stop>;

    /// Ends when the client has said that it wants no reply.
    async fn departure(&mut self);

    fn close_after_reply(&mut self);

    /// Without a body, this is the whole reply.
    async fn write_head(&mut self, head: Box<ResponseHeader>, has_body: bool) -> Result<(), Gone>;

    async fn write(&mut self, bytes: &[u8], part: Part) -> Result<(), Gone>;
}

/// Runs `step` for as long as `client` wants its outcome.
pub async fn while_client_waits<T>(
    client: &mut impl Downstream,
    step: Pin<&mut impl Future<Output = T>>,
) -> Result<T, Gone> {
    tokio::select! {
        biased;
        () = client.departure() => Err(Gone),
        outcome = step => Ok(outcome),
    }
}
