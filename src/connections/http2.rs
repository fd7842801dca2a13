//! The HTTP/2 connection loop. It uses `h2` directly, because pingora's HTTP/2 session cannot send
//! `100 Continue`.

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
use tokio::time::sleep;
use tokio::time::timeout;

use super::connection::Connection;
use super::context::ServerContext;
use super::frames::Metered;
use super::http2_body::IncomingBody;
use crate::exchange::{Abort, ParsedHead, RejectedHead};
use crate::proxy::{ClientGone, Downstream, Part, after};
use crate::request::Rejection;
use crate::request::head::{self, Framing, MAX_HEAD_BYTES};

/// This is above the gateway's own limit, so that a head just over that limit gets a JSON error.
const MAX_HEADER_LIST_BYTES: u32 = 2 * MAX_HEAD_BYTES as u32;
/// The number of streams that a client may open and reset in one burst before it gets GOAWAY.
const MAX_RESETS_AT_ONCE: usize = 1000;
/// `h2` charges each unread small DATA frame up to 256 bytes of this budget, and sends GOAWAY when
/// it is exhausted. The default allows about 130 frames in one burst, and this value 4,100.
const SMALL_FRAME_BUDGET: usize = 1024 * 1024;
/// The size of one frame, which is also the limit on a stream's queued output.
const FRAME_BYTES: usize = 16 * 1024;
/// The minimum time for which a connection stays open after GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_millis(300);
/// The assumed speed of a slow client, in bytes per second. After GOAWAY, replies may still be in
/// the socket buffers, and a WINDOW_UPDATE to a closed socket would reset the connection and
/// discard them. The connection therefore stays open until the client answers a PING, or has had
/// time to read everything at this speed.
const SLOW_READER_RATE: u64 = 16 * 1024;
/// How long a new connection that is shed may take to send the request that gets 503.
const NEW_WHEN_SHED_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// No request has come yet.
    New,
    Open,
    /// GOAWAY has been sent.
    Draining,
}

/// The replies that have been sent, and that the client may still be reading.
struct SentReplies {
    bytes: u64,
    last_at: Instant,
}

/// Serves the streams of an HTTP/2 connection until it closes.
pub async fn serve(stream: Stream, connection: &Connection, context: &ServerContext) {
    connection.switch_to_http2();
    let mut options = default_h2_options();
    options.max_header_list_size(MAX_HEADER_LIST_BYTES);
    options.max_send_buffer_size(FRAME_BYTES);
    options.max_pending_accept_reset_streams(MAX_RESETS_AT_ONCE);
    options.data_frame_budget(SMALL_FRAME_BUDGET);
    let handshake = options.handshake(Metered::new(stream, connection));
    let Some(mut streams) = context
        .with_handshake_timeout("HTTP/2", connection, handshake)
        .await
    else {
        return;
    };

    let mut requests = FuturesUnordered::new();
    let mut closing = pin!(context.closing());
    let mut phase = Phase::New;
    let mut replies = SentReplies {
        bytes: 0,
        last_at: Instant::now(),
    };
    // Some clients drop their open streams at GOAWAY, so it waits for those to finish. Only a
    // client that keeps opening new ones gets it sooner.
    loop {
        let is_idle = requests.is_empty();
        let accepts_streams = phase != Phase::Draining;
        let idle_limit = match phase {
            Phase::New => context.settings.head_timeout,
            Phase::Open => context.settings.idle_timeout,
            Phase::Draining => replies.time_to_read(context.settings.send_timeout),
        };
        let shed_grace = match phase {
            Phase::New => NEW_WHEN_SHED_GRACE,
            Phase::Open | Phase::Draining => Duration::ZERO,
        };
        let must_close = tokio::select! {
            biased;
            Some(bytes) = requests.next() => {
                replies.bytes += bytes;
                replies.last_at = Instant::now();
                false
            }
            // This branch also writes, and finished replies are to go out before GOAWAY.
            accepted = streams.accept() => {
                let Some(Ok((request, respond))) = accepted else { break };
                requests.push(serve_request(request, respond, connection, context));
                if phase == Phase::New {
                    phase = Phase::Open;
                }
                !is_idle && accepts_streams && context.shutdown.closing.is_cancelled()
            }
            () = sleep(idle_limit), if is_idle => true,
            () = &mut closing, if is_idle && accepts_streams => true,
            () = after(&connection.shed, shed_grace), if is_idle && accepts_streams => true,
        };
        if must_close {
            if phase == Phase::Draining {
                break;
            }
            phase = Phase::Draining;
            streams.graceful_shutdown();
        }
    }
    // The requests that are left see that their client is gone, and write their log lines.
    drop(streams);
    while requests.next().await.is_some() {}
}

impl SentReplies {
    /// Returns how much longer a slow client may need to read the replies.
    fn time_to_read(&self, send_timeout: Duration) -> Duration {
        let in_all = Duration::from_secs(self.bytes / SLOW_READER_RATE).min(send_timeout);
        in_all
            .saturating_sub(self.last_at.elapsed())
            .max(GOAWAY_GRACE)
    }
}

/// Serves one stream, and returns the size of the reply's body.
async fn serve_request(
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
    connection: &Connection,
    context: &ServerContext,
) -> u64 {
    let (head, body) = request.into_parts();
    let framing = head::framing_of_http2(&head.headers, body.is_end_stream());
    let parsed = parse_head(head.into(), framing, connection, context);
    let mut client = Http2 {
        body: IncomingBody::new(body),
        respond,
        reply: None,
        sent: 0,
        send_timeout: context.settings.send_timeout,
    };
    context
        .proxy
        .serve(&mut client, &parsed, &connection.shed)
        .await;
    client.sent
}

/// Validates a head. A rejected head is dropped here, because its memory is not accounted.
fn parse_head(
    head: RequestHeader,
    framing: Framing,
    connection: &Connection,
    context: &ServerContext,
) -> ParsedHead {
    let target = Bytes::copy_from_slice(head.raw_path());
    let request = context.inbound_request(head, target, framing, connection);
    match check(&request.head) {
        Ok(()) => Ok(request),
        Err(rejection) => Err(RejectedHead {
            rejection,
            client: request.client_info.client,
            method: Bytes::copy_from_slice(request.head.method.as_str().as_bytes()),
            target: request.target,
        }),
    }
}

fn check(head: &RequestHeader) -> Result<(), Rejection> {
    head::check_http2(head)?;
    let names_a_host = head.uri.authority().is_some() || head.headers.contains_key(HOST);
    let path_is_a_path = matches!(
        raw_target_authority(head.raw_path()),
        RawTargetAuthority::None
    );
    if !names_a_host || !path_is_a_path || validate_request_authority(head).is_err() {
        return Err(Rejection::Malformed);
    }
    Ok(())
}

/// One HTTP/2 stream. Dropping it before the end of the reply resets the stream.
struct Http2 {
    body: IncomingBody,
    respond: SendResponse<Bytes>,
    reply: Option<SendStream<Bytes>>,
    sent: u64,
    send_timeout: Duration,
}

impl Downstream for Http2 {
    async fn send_continue(&mut self) -> Result<(), ClientGone> {
        let mut interim = Response::new(());
        *interim.status_mut() = StatusCode::CONTINUE;
        self.respond.send_informational(interim).or(Err(ClientGone))
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Abort> {
        Ok(self.body.read().await?)
    }

    async fn closed(&mut self) {
        let reset = poll_fn(|cx| {
            self.body.drain(cx);
            match &mut self.reply {
                Some(reply) => reply.poll_reset(cx),
                None => self.respond.poll_reset(cx),
            }
        });
        // An error is the whole connection's end.
        let _ = reset.await;
    }

    fn close_after_reply(&mut self) {}

    async fn write_head(
        &mut self,
        head: Box<ResponseHeader>,
        has_body: bool,
    ) -> Result<(), ClientGone> {
        let mut head = Response::from_parts((*head).into(), ());
        let proxy_connection = HeaderName::from_static("proxy-connection");
        for name in [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE, proxy_connection] {
            head.headers_mut().remove(name);
        }
        head.headers_mut().insert(DATE, get_cached_date());
        self.reply = Some(
            self.respond
                .send_response(head, !has_body)
                .or(Err(ClientGone))?,
        );
        Ok(())
    }

    async fn write(&mut self, mut bytes: &[u8], part: Part) -> Result<(), ClientGone> {
        let reply = self.reply.as_mut().ok_or(ClientGone)?;
        self.sent += bytes.len() as u64;
        let is_last = part == Part::Last;
        // Peers take empty frames for a flood, so only the end of a stream may be one.
        if bytes.is_empty() && is_last {
            return reply.send_data(Bytes::new(), is_last).or(Err(ClientGone));
        }
        while !bytes.is_empty() {
            reply.reserve_capacity(bytes.len().min(FRAME_BYTES));
            while reply.capacity() == 0 {
                let more = poll_fn(|cx| {
                    self.body.drain(cx);
                    reply.poll_capacity(cx)
                });
                let Ok(Some(Ok(_))) = timeout(self.send_timeout, more).await else {
                    return Err(ClientGone);
                };
            }
            let (frame, rest) = bytes.split_at(bytes.len().min(reply.capacity()));
            let ends_stream = is_last && rest.is_empty();
            // A copy, since a slice left in the queue would keep a whole list alive.
            reply
                .send_data(Bytes::copy_from_slice(frame), ends_stream)
                .or(Err(ClientGone))?;
            bytes = rest;
        }
        Ok(())
    }
}
