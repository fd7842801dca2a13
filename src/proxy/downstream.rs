//! The interface between the proxy and a client, which HTTP/1 and HTTP/2 both implement.

use std::pin::Pin;

use bytes::Bytes;
use pingora::http::ResponseHeader;

use crate::exchange::Abort;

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
