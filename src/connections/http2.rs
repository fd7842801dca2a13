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
use tokio::time::sleep;
use tokio::time::timeout;

use super::connection::Connection;
use super::frames::Metered;
use super::front::Front;
use super::http2_body::IncomingBody;
use crate::gate::Stop;
use crate::proxy::{Arrival, Downstream, Gone, Part, Rejected, after};
use crate::request::Rejection;
use crate::request::head::{self, Framing, MAX_HEAD_BYTES};

/// Above the gateway's own limit, so that a head just over that gets the usual JSON reply.
const MAX_HEADER_LIST_BYTES: u32 = 2 * MAX_HEAD_BYTES as u32;
/// Streams that a client may open and reset in one burst, before it is sent away for it.
const MAX_RESETS_AT_ONCE: usize = 1000;
/// `h2` charges each small DATA frame up to 256 bytes of this until it is read, and sends the client
/// away when it is used up. Its default allows some 130 frames in one burst, and this 4,100.
const SMALL_FRAME_BUDGET: usize = 1024 * 1024;
/// A frame's worth, which is also all that a stream may leave queued.
const FRAME_BYTES: usize = 16 * 1024;
/// How long an idle connection gets to take in its last frames after GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_millis(300);
/// After GOAWAY, replies may still be in the sockets' buffers, and a client's WINDOW_UPDATE to a
/// closed socket would destroy them. A client shows that it has read all by answering a PING. It
/// gets as long for that as it would take at so many bytes a second.
const SLOW_READER_RATE: u64 = 16 * 1024;
/// How long a new connection that has to give way gets to ask for its 503.
const NEW_WHEN_SHED_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// No request has come yet.
    New,
    Open,
    /// GOAWAY has been sent.
    Leaving,
}

/// The replies that a client has been sent, and may still be reading.
struct Replies {
    bytes: u64,
    last_at: Instant,
}

pub async fn serve(stream: Stream, connection: &Connection, front: &Front) {
    connection.note_http2();
    let mut options = default_h2_options();
    options.max_header_list_size(MAX_HEADER_LIST_BYTES);
    options.max_send_buffer_size(FRAME_BYTES);
    options.max_pending_accept_reset_streams(MAX_RESETS_AT_ONCE);
    options.data_frame_budget(SMALL_FRAME_BUDGET);
    let handshake = options.handshake(Metered::new(stream, connection));
    let Some(mut streams) = front.limit_handshake(handshake).await else {
        return;
    };

    let mut requests = FuturesUnordered::new();
    let mut closing = pin!(front.closing());
    let mut phase = Phase::New;
    let mut replies = Replies {
        bytes: 0,
        last_at: Instant::now(),
    };
    // Some clients drop their open streams at GOAWAY, so it waits for those to finish. Only a
    // client that keeps opening new ones gets it sooner.
    loop {
        let is_idle = requests.is_empty();
        let is_staying = phase != Phase::Leaving;
        let idle_limit = match phase {
            Phase::New => front.settings.head_timeout,
            Phase::Open => front.settings.idle_timeout,
            Phase::Leaving => replies.time_to_read(front.settings.send_timeout),
        };
        let shed_grace = match phase {
            Phase::New => NEW_WHEN_SHED_GRACE,
            Phase::Open | Phase::Leaving => Duration::ZERO,
        };
        let must_leave = tokio::select! {
            biased;
            Some(bytes) = requests.next() => {
                replies.bytes += bytes;
                replies.last_at = Instant::now();
                false
            }
            // This branch also writes, and finished replies are to go out before GOAWAY.
            accepted = streams.accept() => {
                let Some(Ok((request, respond))) = accepted else { break };
                requests.push(serve_request(request, respond, connection, front));
                if phase == Phase::New {
                    phase = Phase::Open;
                }
                !is_idle && is_staying && front.shutdown.closing.is_cancelled()
            }
            () = sleep(idle_limit), if is_idle => true,
            () = &mut closing, if is_idle && is_staying => true,
            () = after(&connection.shed, shed_grace), if is_idle && is_staying => true,
        };
        if must_leave {
            if phase == Phase::Leaving {
                break;
            }
            phase = Phase::Leaving;
            streams.graceful_shutdown();
        }
    }
    // The requests that are left see that their client is gone, and write their log lines.
    drop(streams);
    while requests.next().await.is_some() {}
}

impl Replies {
    /// How much longer a slow client may need for them.
    fn time_to_read(&self, send_timeout: Duration) -> Duration {
        let in_all = Duration::from_secs(self.bytes / SLOW_READER_RATE).min(send_timeout);
        in_all
            .saturating_sub(self.last_at.elapsed())
            .max(GOAWAY_GRACE)
    }
}

/// Gives the size of the reply's body.
async fn serve_request(
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
    connection: &Connection,
    front: &Front,
) -> u64 {
    let (head, body) = request.into_parts();
    let framing = head::framing_of_http2(&head.headers, body.is_end_stream());
    let arrival = arrival_of(head.into(), framing, connection, front);
    let mut client = Http2 {
        body: IncomingBody::new(body),
        respond,
        reply: None,
        sent: 0,
        send_timeout: front.settings.send_timeout,
    };
    front
        .proxy
        .serve(&mut client, &arrival, &connection.shed)
        .await;
    client.sent
}

/// A head that is rejected is dropped here, since no claim will pay for it.
fn arrival_of(
    head: RequestHeader,
    framing: Framing,
    connection: &Connection,
    front: &Front,
) -> Arrival {
    let target = Bytes::copy_from_slice(head.raw_path());
    let request = front.inbound(head, target, framing, connection);
    match check(&request.head) {
        Ok(()) => Ok(request),
        Err(rejection) => Err(Rejected {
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

/// Dropping it before the reply's end resets the stream.
struct Http2 {
    body: IncomingBody,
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
        Ok(self.body.read().await?)
    }

    async fn departure(&mut self) {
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

    async fn write(&mut self, mut bytes: &[u8], part: Part) -> Result<(), Gone> {
        let reply = self.reply.as_mut().ok_or(Gone)?;
        self.sent += bytes.len() as u64;
        let is_last = part == Part::Last;
        // Peers take empty frames for a flood, so only the end of a stream may be one.
        if bytes.is_empty() && is_last {
            return reply.send_data(Bytes::new(), is_last).or(Err(Gone));
        }
        while !bytes.is_empty() {
            reply.reserve_capacity(bytes.len().min(FRAME_BYTES));
            while reply.capacity() == 0 {
                let more = poll_fn(|cx| {
                    self.body.drain(cx);
                    reply.poll_capacity(cx)
                });
                let Ok(Some(Ok(_))) = timeout(self.send_timeout, more).await else {
                    return Err(Gone);
                };
            }
            let (frame, rest) = bytes.split_at(bytes.len().min(reply.capacity()));
            let ends_stream = is_last && rest.is_empty();
            // A copy, since a slice left in the queue would keep a whole list alive.
            reply
                .send_data(Bytes::copy_from_slice(frame), ends_stream)
                .or(Err(Gone))?;
            bytes = rest;
        }
        Ok(())
    }
}
