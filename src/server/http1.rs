//! Serves an HTTP/1 connection: reads and checks each head, then lets pingora take the request.

use std::net::{IpAddr, Ipv4Addr};
use std::pin::pin;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use pingora::apps::HttpServerApp;
use pingora::protocols::http::ServerSession;
use pingora::protocols::{GetSocketDigest, Stream};
use pingora::server::ShutdownWatch;
use tokio::time::{self, sleep, timeout};

use super::client_stream::ClientStream;
use super::listener::last_call;
use super::{Gateway, admission};
use crate::refusal::Refusal;
use crate::reply::Reply;
use crate::request::head::{self, Body, MAX_HEAD_BYTES};
use crate::request::target;
use crate::telemetry::Access;

pub async fn serve(stream: Stream, gateway: &Gateway, closing: &mut ShutdownWatch) -> Option<()> {
    let settings = &gateway.proxy.config.server;
    let mut client = Box::new(ClientStream::new(stream, settings.send_timeout));
    let mut patience = pin!(sleep(settings.head_timeout));
    let mut last_call = pin!(last_call(closing));
    loop {
        tokio::select! {
            biased;
            arrived = await_request(&mut client) => arrived?,
            () = &mut patience => return None,
            () = &mut last_call => return None,
        }
        let started = Instant::now();
        let read = match admission::check(&mut client.input).transpose() {
            Some(read) => read,
            None => match timeout(settings.head_timeout, finish_head(&mut client)).await {
                Ok(read) => read?,
                Err(_) => Err(Refusal::SlowHead),
            },
        };
        let (head, body) = match read {
            Ok((len, body)) => (client.admit(len, body), body),
            Err(refusal) => return Box::pin(refuse(client, refusal, started)).await,
        };
        let is_bodiless =
            body == Body::Bytes(0) && matches!(head::request_line(&head).0, b"GET" | b"HEAD");
        let session = session(client, head, body);
        let stream = if is_bodiless {
            gateway.proxy.serve_bodiless(session).await?
        } else {
            let reusable = gateway
                .driver
                .process_new_http(session, &gateway.proxy.draining);
            reusable.await?.consume().0
        };
        client = stream.into_any().downcast().ok()?;
        if !client.is_between_requests() {
            return None;
        }
        patience
            .as_mut()
            .reset(time::Instant::now() + settings.idle_timeout);
    }
}

/// Waits for a request's first byte. Blank lines before it do not count.
async fn await_request(client: &mut ClientStream) -> Option<()> {
    loop {
        let blank = client
            .input
            .iter()
            .take_while(|byte| matches!(byte, b'\r' | b'\n'))
            .count();
        client.input.advance(blank);
        if !client.input.is_empty() {
            return Some(());
        }
        client.fill().await?;
    }
}

/// Reads the rest of a head that came in parts. Gives `None` if the client leaves.
async fn finish_head(client: &mut ClientStream) -> Option<Result<(usize, Body), Refusal>> {
    loop {
        // Parsing again at every byte of a trickled head would take quadratic time.
        let ends_a_line = client.fill().await?.contains(&b'\n');
        if (ends_a_line || client.input.len() > MAX_HEAD_BYTES)
            && let Some(read) = admission::check(&mut client.input).transpose()
        {
            return Some(read);
        }
    }
}

fn session(client: Box<ClientStream>, head: BytesMut, body: Body) -> ServerSession {
    let mut session = ServerSession::new_http1(client);
    session.set_pipelined_prefix(head);
    if body == Body::Chunked {
        // Only pingora knows where such a body ends, so nothing after it is taken for a request.
        session.set_keepalive_reuses_remaining(Some(0));
        // Neither bytes nor a half-close after the body are a reason to withhold the reply.
        session.set_pipelining_enabled(true);
        session.set_abort_on_close(false);
    }
    session
}

/// Answers a head that pingora never sees, and closes the connection.
async fn refuse(mut client: Box<ClientStream>, refusal: Refusal, started: Instant) -> Option<()> {
    let input = std::mem::take(&mut client.input);
    let (method, target) = head::request_line(&input);
    let peer = client
        .get_socket_digest()
        .and_then(|digest| digest.peer_addr()?.as_inet().copied());
    let mut session = ServerSession::new_http1(client);
    let sent = Reply::refusal(refusal)
        .ok()?
        .send(&mut session, method == b"HEAD")
        .await;
    // What did not parse could be anything, a secret included.
    let (method, path) = match refusal {
        Refusal::Malformed => (&b""[..], &b""[..]),
        _ => (method, target::path(target)),
    };
    Access {
        client: peer.map_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED), |peer| {
            peer.ip().to_canonical()
        }),
        method,
        path,
        reply: session.response_written().map(|head| head.as_ref()),
        duration: started.elapsed(),
        backend: None,
        judgement: None,
        error: Some(refusal.reason()),
        fault: None,
    }
    .record();
    session.shutdown().await;
    sent.ok()
}
