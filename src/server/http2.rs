//! Serves an HTTP/2 connection. pingora opens it, but its session for a stream cannot send
//! `100 Continue`, so the streams are used as its `h2` library gives them.

use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::header::{CONNECTION, DATE, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, Request, Response, StatusCode};
use pingora::http::authority::{RawTargetAuthority, raw_target_authority};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::Stream;
use pingora::protocols::http::authority::validate_request_authority;
use pingora::protocols::http::date::get_cached_date;
use pingora::protocols::http::v2::server::default_h2_options;
use pingora::time::timeout;
use tokio::time::sleep;

use super::connection::Connection;
use super::frames::Metered;
use super::front::Front;
use crate::gate::Stop;
use crate::proxy::{Downstream, Gone, Rejected, after};
use crate::refusal::Refusal;
use crate::request::head::{self, MAX_HEAD_BYTES};

/// Above the gateway's own limit, so that a head just over that gets the usual JSON reply.
const MAX_HEADER_LIST_BYTES: u32 = 2 * MAX_HEAD_BYTES as u32;
/// Streams that a client may open and reset in one burst, before it is sent away for it.
const MAX_RESETS_AT_ONCE: usize = 1000;
/// A frame's worth, which is also all that a stream may leave queued.
const FRAME_BYTES: usize = 16 * 1024;
/// How long an idle connection gets to take in its last frames after GOAWAY.
const FAREWELL: Duration = Duration::from_millis(300);
/// Replies may still be in the sockets' buffers then, and a client's WINDOW_UPDATE to a closed
/// socket would destroy them. It shows that it has read all by answering a PING, for which it gets
/// as long as so many bytes a second would take.
const SLOW_READER_RATE: u64 = 16 * 1024;
/// How long a new connection that has to give way gets to ask for its 503.
const FIRST_WORD: Duration = Duration::from_millis(500);

pub async fn serve(stream: Stream, connection: &Connection, front: &Front) -> Option<()> {
    connection.note_http2();
    let mut options = default_h2_options();
    options.max_header_list_size(MAX_HEADER_LIST_BYTES);
    options.max_send_buffer_size(FRAME_BYTES);
    options.max_pending_accept_reset_streams(MAX_RESETS_AT_ONCE);
    let handshake = options.handshake(Metered::new(stream, connection));
    let mut streams = front.preamble(handshake).await?;

    let (settings, mut requests) = (&front.settings, FuturesUnordered::new());
    let mut last_call = pin!(front.last_call());
    let (mut is_new, mut is_leaving) = (true, false);
    let (mut sent, mut last_reply) = (0, Instant::now());
    // Some clients drop their open streams at GOAWAY, so it waits for those to finish. Only a
    // client that keeps opening new ones gets it sooner.
    loop {
        let is_idle = requests.is_empty();
        let patience = if is_leaving {
            let reading = settings
                .send_timeout
                .min(Duration::from_secs(sent / SLOW_READER_RATE));
            FAREWELL.max(reading.saturating_sub(last_reply.elapsed()))
        } else if is_new {
            settings.head_timeout
        } else {
            settings.idle_timeout
        };
        let must_leave = tokio::select! {
            biased;
            Some(bytes) = requests.next() => {
                (sent, last_reply) = (sent + bytes, Instant::now());
                false
            }
            // This branch also writes, and finished replies are to go out before GOAWAY.
            accepted = streams.accept() => {
                let Some(Ok((request, respond))) = accepted else { break };
                requests.push(serve_request(request, respond, connection, front));
                is_new = false;
                !is_idle && !is_leaving && front.drain.closing.is_cancelled()
            }
            () = sleep(patience), if is_idle => true,
            () = &mut last_call, if is_idle && !is_leaving => true,
            () = after(&connection.shed, FIRST_WORD * is_new.into()), if is_idle && !is_leaving => true,
        };
        if must_leave && is_leaving {
            break;
        } else if must_leave {
            is_leaving = true;
            streams.graceful_shutdown();
        }
    }
    // The requests that are left see that their client is gone, and write their log lines.
    drop(streams);
    while requests.next().await.is_some() {}
    Some(())
}

/// Gives the size of the reply's body.
async fn serve_request(
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
    connection: &Connection,
    front: &Front,
) -> u64 {
    let (head, body) = request.into_parts();
    let head = RequestHeader::from(head);
    let target = Bytes::copy_from_slice(head.raw_path());
    let framing = head::framing_of_http2(&head.headers, body.is_end_stream());
    let request = front.inbound(head, target, framing, connection);
    let arrival = match check(&request.head) {
        Ok(()) => Ok(request),
        Err(refusal) => Err(Rejected {
            refusal,
            client: request.origin.client,
            method: Bytes::copy_from_slice(request.head.method.as_str().as_bytes()),
            target: { request }.target,
        }),
    };
    let mut client = Http2 {
        body,
        respond,
        reply: None,
        sent: 0,
        send_timeout: front.settings.send_timeout,
    };
    (front.proxy.serve(&mut client, &arrival, &connection.shed)).await;
    client.sent
}

fn check(head: &RequestHeader) -> Result<(), Refusal> {
    head::check_http2(head)?;
    let is_valid = (head.uri.authority().is_some() || head.headers.contains_key(HOST))
        && matches!(
            raw_target_authority(head.raw_path()),
            RawTargetAuthority::None
        )
        && validate_request_authority(head).is_ok();
    is_valid.then_some(()).ok_or(Refusal::Malformed)
}

/// Dropping it before the reply's end resets the stream.
struct Http2 {
    body: RecvStream,
    respond: SendResponse<Bytes>,
    reply: Option<SendStream<Bytes>>,
    sent: u64,
    send_timeout: Duration,
}

impl Downstream for Http2 {
    async fn invite_body(&mut self) -> Result<(), Gone> {
        let mut invitation = Response::new(());
        *invitation.status_mut() = StatusCode::CONTINUE;
        self.respond.send_informational(invitation).or(Err(Gone))
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Stop> {
        let part = self.body.data().await.transpose().or(Err(Gone))?;
        let length = part.as_ref().map_or(0, Bytes::len);
        (self.body.flow_control().release_capacity(length)).or(Err(Gone))?;
        Ok(part)
    }

    async fn departure(&mut self) {
        let reset = poll_fn(|cx| match &mut self.reply {
            Some(reply) => reply.poll_reset(cx),
            None => self.respond.poll_reset(cx),
        });
        // An error is the whole connection's end.
        let _ = reset.await;
    }

    fn close_after_reply(&mut self) {}

    async fn write_head(&mut self, head: Box<ResponseHeader>, has_body: bool) -> Result<(), Gone> {
        let mut head = Response::from_parts((*head).into(), ());
        let proxy_connection = HeaderName::from_static("proxy-connection");
        for name in [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE, proxy_connection] {
            head.headers_mut().remove(name);
        }
        head.headers_mut().insert(DATE, get_cached_date());
        self.reply = Some(self.respond.send_response(head, !has_body).or(Err(Gone))?);
        Ok(())
    }

    async fn write(&mut self, mut part: &[u8], is_last: bool) -> Result<(), Gone> {
        let reply = self.reply.as_mut().ok_or(Gone)?;
        self.sent += part.len() as u64;
        // Peers take empty frames for a flood, so only the end of a stream may be one.
        if part.is_empty() && is_last {
            return reply.send_data(Bytes::new(), true).or(Err(Gone));
        }
        while !part.is_empty() {
            reply.reserve_capacity(part.len().min(FRAME_BYTES));
            while reply.capacity() == 0 {
                let room = timeout(self.send_timeout, poll_fn(|cx| reply.poll_capacity(cx))).await;
                room.ok().flatten().and_then(Result::ok).ok_or(Gone)?;
            }
            // A copy, since a slice left in the queue would keep a whole list alive.
            let frame;
            (frame, part) = part.split_at(part.len().min(reply.capacity()));
            let is_end = is_last && part.is_empty();
            (reply.send_data(Bytes::copy_from_slice(frame), is_end)).or(Err(Gone))?;
        }
        Ok(())
    }
}
