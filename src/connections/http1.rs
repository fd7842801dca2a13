//! The HTTP/1 connection loop. Each head is validated before pingora reads the request.

use std::mem::{replace, take};
use std::pin::pin;

use bytes::{Buf, Bytes};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, Request, Version};
use pingora::ErrorType;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::Stream;
use pingora::protocols::http::v1::server::HttpSession;
use tokio::time::{Instant, sleep, timeout};

use super::client_stream::ClientStream;
use super::connection::Connection;
use super::context::ServerContext;
use super::head_check::{self, CheckedHead};
use crate::exchange::{Abort, ParsedHead, RejectedHead};
use crate::proxy::{ClientGone, Downstream, Part};
use crate::request::Rejection;
use crate::request::head::{self, Framing, MAX_HEAD_BYTES};
use crate::request::hop::has_connection_close;

/// Serves requests on an HTTP/1 connection until it closes.
pub async fn serve(stream: Stream, connection: &Connection, context: &ServerContext) {
    let mut stream = Box::new(ClientStream::new(stream));
    let mut idle_timer = pin!(sleep(context.settings.head_timeout));
    let mut closing = pin!(context.closing());
    let mut is_new = true;
    loop {
        connection.set_buffered_input(stream.input.len());
        let has_request = tokio::select! {
            biased;
            arrived = await_request(&mut stream) => arrived.is_ok(),
            // A new connection is about to send a request, and gets 503. An idle one is closed.
            () = connection.shed.cancelled() => is_new,
            () = &mut idle_timer => false,
            () = &mut closing => false,
        };
        if !has_request {
            return;
        }
        // Boxed, so that an idle connection does not carry a request's size.
        match Box::pin(serve_request(stream, connection, context)).await {
            Some(reusable) => stream = reusable,
            None => return,
        }
        is_new = false;
        idle_timer
            .as_mut()
            .reset(Instant::now() + context.settings.idle_timeout);
    }
}

/// Waits for a request's first byte. Blank lines before it do not count.
async fn await_request(stream: &mut ClientStream) -> Result<(), ClientGone> {
    loop {
        let input = stream.input.iter();
        let blank = input.take_while(|byte| matches!(byte, b'\r' | b'\n'));
        stream.input.advance(blank.count());
        if !stream.input.is_empty() {
            return Ok(());
        }
        stream.fill().await.ok_or(ClientGone)?;
    }
}

/// Serves one request, and returns the stream if it can be reused.
async fn serve_request(
    mut stream: Box<ClientStream>,
    connection: &Connection,
    context: &ServerContext,
) -> Option<Box<ClientStream>> {
    let checked = match head_check::check(&mut stream.input).transpose() {
        Some(checked) => checked,
        None => tokio::select! {
            checked = timeout(context.settings.head_timeout, finish_head(&mut stream)) => {
                checked.unwrap_or(Some(Err(Rejection::SlowHead)))?
            }
            () = connection.shed.cancelled() => Err(Rejection::Overloaded),
        },
    };
    let (mut client, parsed) = Http1::open(stream, checked, connection, context).await?;
    context
        .proxy
        .serve(&mut client, &parsed, &connection.shed)
        .await;
    drop(parsed);

    if !client.is_reply_complete {
        // Over TLS, an orderly close would make a broken reply look whole.
        return None;
    }
    let stream = client.session.reuse().await.ok()??.into_parts().0;
    let stream: Box<ClientStream> = stream.into_any().downcast().ok()?;
    if !stream.is_between_requests() {
        return None;
    }
    Some(stream)
}

/// Reads the rest of an incomplete head. Returns `None` if the client closes the connection.
async fn finish_head(stream: &mut ClientStream) -> Option<Result<CheckedHead, Rejection>> {
    loop {
        // Parsing again at every byte of a trickled head would take quadratic time.
        let ends_a_line = stream.fill().await?.contains(&b'\n');
        if (ends_a_line || stream.input.len() > MAX_HEAD_BYTES)
            && let Some(checked) = head_check::check(&mut stream.input).transpose()
        {
            return Some(checked);
        }
    }
}

struct Http1<'a> {
    connection: &'a Connection,
    session: HttpSession,
    /// The request's version, if pingora has read one.
    version: Option<Version>,
    is_reply_complete: bool,
}

impl<'a> Http1<'a> {
    async fn open(
        mut stream: Box<ClientStream>,
        checked: Result<CheckedHead, Rejection>,
        connection: &'a Connection,
        context: &ServerContext,
    ) -> Option<(Self, ParsedHead)> {
        let CheckedHead { len, framing } = match checked {
            Ok(checked) => checked,
            Err(rejection) => {
                let input = take(&mut stream.input).freeze();
                let line = head::request_line(&input);
                let rejected = RejectedHead {
                    rejection,
                    client: connection.peer,
                    method: input.slice_ref(line.method),
                    target: input.slice_ref(line.target),
                };
                return Some((
                    Self::new(HttpSession::new(stream), connection),
                    Err(rejected),
                ));
            }
        };
        let raw_head = stream.admit(len, framing);
        let mut session = HttpSession::new(stream);
        session.set_pipelined_prefix(raw_head);
        session.set_read_timeout(None);
        session.read_request().await.ok()??;
        // Only pingora knows where a chunked body ends, so nothing after it is taken for a request.
        // And it reads only the first `Connection` field.
        if framing == Framing::Unknown || has_connection_close(&session.req_header().headers) {
            session.set_server_keepalive(None);
        }
        // This makes pingora read the framing. After that it needs no field of the head, which can
        // so move out without a copy.
        session.is_body_done();
        let blank = RequestHeader::from(Request::new(()).into_parts().0);
        let head = replace(session.req_header_mut(), blank);
        let raw_head = session.get_headers_raw_bytes();
        let target = raw_head.slice_ref(head::request_line(&raw_head).target);

        let mut client = Self::new(session, connection);
        client.version = Some(head.version);
        let request = context.inbound_request(head, target, framing, connection);
        connection.transfer_to(request.client_info.client);
        Some((client, Ok(request)))
    }

    fn new(session: HttpSession, connection: &'a Connection) -> Self {
        Self {
            connection,
            session,
            version: None,
            is_reply_complete: false,
        }
    }
}

impl Downstream for Http1<'_> {
    async fn send_continue(&mut self) -> Result<(), ClientGone> {
        if self.version == Some(Version::HTTP_11) {
            // pingora would take this for a reply that leaves the body unread, and close.
            self.session
                .set_close_on_response_before_downstream_finish(false);
            self.session
                .write_continue_response()
                .await
                .or(Err(ClientGone))?;
            self.session
                .set_close_on_response_before_downstream_finish(true);
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Abort> {
        let part = self.session.read_body_bytes().await;
        part.map_err(|error| match error.etype() {
            ErrorType::ConnectionClosed | ErrorType::ReadError => Abort::ClientGone,
            _ => Rejection::Malformed.into(),
        })
    }

    /// Only a reset counts. An orderly close cannot be told apart from the half-close of a client
    /// that still waits for its reply.
    async fn closed(&mut self) {
        self.connection.reset().await
    }

    fn close_after_reply(&mut self) {
        self.session.set_server_keepalive(None);
    }

    async fn write_head(
        &mut self,
        mut head: Box<ResponseHeader>,
        has_body: bool,
    ) -> Result<(), ClientGone> {
        if self.version != Some(Version::HTTP_11) {
            head.remove_header(&TRANSFER_ENCODING);
        } else if has_body && !head.headers.contains_key(CONTENT_LENGTH) {
            // Lets the client keep its connection, and tell a whole reply from a broken one.
            head.insert_header(TRANSFER_ENCODING, "chunked")
                .or(Err(ClientGone))?;
        }
        if !has_body && self.version.is_some() {
            // The real head has moved out, and pingora goes by the method to leave a body out.
            self.session.req_header_mut().set_method(Method::HEAD);
        }
        self.session
            .write_response_header(head)
            .await
            .or(Err(ClientGone))?;
        self.is_reply_complete = !has_body;
        Ok(())
    }

    async fn write(&mut self, bytes: &[u8], part: Part) -> Result<(), ClientGone> {
        // An empty chunk would end the body.
        if !bytes.is_empty() {
            self.session.write_body(bytes).await.or(Err(ClientGone))?;
        }
        if part == Part::Last {
            self.session.finish_body().await.or(Err(ClientGone))?;
            self.is_reply_complete = true;
        }
        Ok(())
    }
}
