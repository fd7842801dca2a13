//! Serves an HTTP/1 connection: checks each head, and then lets pingora read the request.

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

use super::admission;
use super::client_stream::ClientStream;
use super::connection::Connection;
use super::front::Front;
use crate::gate::Stop;
use crate::proxy::{Arrival, Downstream, Gone, Rejected};
use crate::refusal::Refusal;
use crate::request::head::{self, Framing, MAX_HEAD_BYTES};
use crate::request::hop::asks_to_close;

pub async fn serve(stream: Stream, connection: &Connection, front: &Front) -> Option<()> {
    let mut stream = Box::new(ClientStream::new(stream));
    let mut patience = pin!(sleep(front.settings.head_timeout));
    let mut last_call = pin!(front.last_call());
    let mut is_new = true;
    loop {
        connection.note_buffered(stream.input.len());
        tokio::select! {
            biased;
            arrived = await_request(&mut stream) => arrived?,
            // A new client is about to ask, and gets its 503. An idle one expects no reply.
            () = connection.shed.cancelled() => is_new.then_some(())?,
            () = &mut patience => return None,
            () = &mut last_call => return None,
        }
        // Boxed, so that an idle connection does not carry a request's size.
        stream = Box::pin(serve_request(stream, connection, front)).await?;
        is_new = false;
        (patience.as_mut()).reset(Instant::now() + front.settings.idle_timeout);
    }
}

/// Waits for a request's first byte. Blank lines before it do not count.
async fn await_request(stream: &mut ClientStream) -> Option<()> {
    loop {
        let input = stream.input.iter();
        let blank = input.take_while(|byte| matches!(byte, b'\r' | b'\n'));
        stream.input.advance(blank.count());
        if !stream.input.is_empty() {
            return Some(());
        }
        stream.fill().await?;
    }
}

/// Gives the stream back if it can carry another request.
async fn serve_request(
    mut stream: Box<ClientStream>,
    connection: &Connection,
    front: &Front,
) -> Option<Box<ClientStream>> {
    let checked = match admission::check(&mut stream.input).transpose() {
        Some(checked) => checked,
        None => tokio::select! {
            checked = timeout(front.settings.head_timeout, finish_head(&mut stream)) => {
                checked.unwrap_or(Some(Err(Refusal::SlowHead)))?
            }
            () = connection.shed.cancelled() => Err(Refusal::Overloaded),
        },
    };
    let (mut client, arrival) = Http1::open(stream, checked, connection, front).await?;
    (front.proxy.serve(&mut client, &arrival, &connection.shed)).await;
    drop(arrival);

    let Http1 {
        session,
        is_complete,
        ..
    } = client;
    if !is_complete {
        // Over TLS, an orderly close would make a broken reply look whole.
        return None;
    }
    let stream = session.reuse().await.ok()??.into_parts().0;
    let stream: Box<ClientStream> = stream.into_any().downcast().ok()?;
    stream.is_between_requests().then_some(stream)
}

/// Reads the rest of a head that came in parts. Gives `None` if the client leaves.
async fn finish_head(stream: &mut ClientStream) -> Option<Result<(usize, Framing), Refusal>> {
    loop {
        // Parsing again at every byte of a trickled head would take quadratic time.
        let ends_a_line = stream.fill().await?.contains(&b'\n');
        if (ends_a_line || stream.input.len() > MAX_HEAD_BYTES)
            && let Some(checked) = admission::check(&mut stream.input).transpose()
        {
            return Some(checked);
        }
    }
}

struct Http1 {
    session: HttpSession,
    /// The request's, if pingora has read one.
    version: Option<Version>,
    is_complete: bool,
}

impl Http1 {
    async fn open(
        mut stream: Box<ClientStream>,
        checked: Result<(usize, Framing), Refusal>,
        connection: &Connection,
        front: &Front,
    ) -> Option<(Self, Arrival)> {
        let (len, framing) = match checked {
            Ok(checked) => checked,
            Err(refusal) => {
                let input = take(&mut stream.input).freeze();
                let (method, target) = head::request_line(&input);
                let rejected = Rejected {
                    refusal,
                    client: connection.peer,
                    method: input.slice_ref(method),
                    target: input.slice_ref(target),
                };
                return Some((Self::new(HttpSession::new(stream), None), Err(rejected)));
            }
        };
        let raw_head = stream.admit(len, framing);
        let mut session = HttpSession::new(stream);
        session.set_pipelined_prefix(raw_head);
        session.set_read_timeout(None);
        session.read_request().await.ok()??;
        // Only pingora knows where a chunked body ends, so nothing after it is taken for a request.
        // And it reads only the first `Connection` field.
        if framing == Framing::Unknown || asks_to_close(&session.req_header().headers) {
            session.set_server_keepalive(None);
        }
        // From here on pingora needs no field of the head, which can so move out without a copy.
        session.is_body_done();
        let blank = RequestHeader::from(Request::new(()).into_parts().0);
        let head = replace(session.req_header_mut(), blank);
        let raw_head = session.get_headers_raw_bytes();
        let target = raw_head.slice_ref(head::request_line(&raw_head).1);

        let client = Self::new(session, Some(head.version));
        let request = front.inbound(head, target, framing, connection);
        connection.pass_to(request.origin.client);
        Some((client, Ok(request)))
    }

    fn new(session: HttpSession, version: Option<Version>) -> Self {
        Self {
            session,
            version,
            is_complete: false,
        }
    }
}

impl Downstream for Http1 {
    async fn invite_body(&mut self) -> Result<(), Gone> {
        if self.version == Some(Version::HTTP_11) {
            // pingora would take this for a reply that leaves the body unread, and close.
            (self.session).set_close_on_response_before_downstream_finish(false);
            self.session.write_continue_response().await.or(Err(Gone))?;
            (self.session).set_close_on_response_before_downstream_finish(true);
        }
        Ok(())
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Stop> {
        (self.session.read_body_bytes().await).map_err(|error| match error.etype() {
            ErrorType::ConnectionClosed | ErrorType::ReadError => Stop::ClientGone,
            _ => Refusal::Malformed.into(),
        })
    }

    /// A client that has left looks like one that has only closed its own half, and is waiting.
    async fn departure(&mut self) {
        std::future::pending().await
    }

    fn close_after_reply(&mut self) {
        self.session.set_server_keepalive(None);
    }

    async fn write_head(
        &mut self,
        mut head: Box<ResponseHeader>,
        has_body: bool,
    ) -> Result<(), Gone> {
        if self.version != Some(Version::HTTP_11) {
            head.remove_header(&TRANSFER_ENCODING);
        } else if has_body && !head.headers.contains_key(CONTENT_LENGTH) {
            // Lets the client keep its connection, and tell a whole reply from a broken one.
            (head.insert_header(TRANSFER_ENCODING, "chunked")).or(Err(Gone))?;
        }
        if !has_body && self.version.is_some() {
            self.session.req_header_mut().set_method(Method::HEAD);
        }
        self.session
            .write_response_header(head)
            .await
            .or(Err(Gone))?;
        self.is_complete = !has_body;
        Ok(())
    }

    async fn write(&mut self, part: &[u8], is_last: bool) -> Result<(), Gone> {
        // An empty chunk would end the body.
        if !part.is_empty() {
            self.session.write_body(part).await.or(Err(Gone))?;
        }
        if is_last {
            self.session.finish_body().await.or(Err(Gone))?;
        }
        self.is_complete = is_last;
        Ok(())
    }
}
