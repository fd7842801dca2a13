//! Serves an HTTP/2 connection, each stream as a task of its own.

use std::sync::Arc;
use std::time::Duration;

use pingora::apps::HttpServerApp;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use pingora::protocols::{Digest, Stream};
use pingora::server::ShutdownWatch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Gateway;
use super::listener::{last_call, preamble};
use crate::request::head::MAX_HEAD_BYTES;

/// Above the gateway's own limit, so that a head just over that gets the usual JSON reply.
const MAX_HEADER_LIST_BYTES: u32 = 2 * MAX_HEAD_BYTES as u32;
/// Twice the streams that may be open. Only a client that resets streams faster than Keystone
/// answers them gets there.
const MAX_REQUESTS: usize = 200;
const MAX_MALFORMED_STREAMS: usize = 32;
/// How long an idle connection gets to take in its last frames after GOAWAY.
const FAREWELL: Duration = Duration::from_millis(300);

pub async fn serve(stream: Stream, gateway: &Gateway, closing: &mut ShutdownWatch) -> Option<()> {
    let digest = Arc::new(Digest {
        socket_digest: stream.get_socket_digest(),
        ..Digest::default()
    });
    let mut options = default_h2_options();
    options.max_header_list_size(MAX_HEADER_LIST_BYTES);
    let mut connection = preamble(handshake(stream, Some(options)), gateway, closing).await?;

    let mut requests = JoinSet::new();
    let mut patience = gateway.proxy.config.server.head_timeout;
    let mut is_leaving = false;
    let mut malformed = 0;
    // Some clients drop their open streams at GOAWAY, so it waits for those to finish. Only a
    // client that keeps opening new ones gets it sooner.
    while malformed < MAX_MALFORMED_STREAMS && requests.len() <= MAX_REQUESTS {
        let must_leave = tokio::select! {
            // This branch also writes, and finished replies are to go out before GOAWAY.
            biased;
            accepted = HttpSession::from_h2_conn(&mut connection, digest.clone()) => match accepted {
                Ok(Some(H2Accept::Session(session))) => {
                    // A flood of streams would keep the branch below from reaping.
                    while requests.try_join_next().is_some() {}
                    let is_busy = !requests.is_empty();
                    requests.spawn(request(session, gateway));
                    patience = gateway.proxy.config.server.idle_timeout;
                    is_busy && !is_leaving && *closing.borrow()
                }
                Ok(Some(H2Accept::Rejected)) => {
                    malformed += 1;
                    false
                }
                Ok(None) | Err(_) => break,
            },
            Some(_) = requests.join_next() => false,
            () = sleep(if is_leaving { FAREWELL } else { patience }), if requests.is_empty() => true,
            () = last_call(closing), if requests.is_empty() && !is_leaving => true,
        };
        if must_leave && is_leaving {
            break;
        } else if must_leave {
            is_leaving = true;
            connection.graceful_shutdown();
        }
    }
    // The requests that are left fail when they reply, and then write their log lines.
    drop(connection);
    while requests.join_next().await.is_some() {}
    Some(())
}

fn request(session: HttpSession, gateway: &Gateway) -> impl Future<Output = ()> + use<> {
    let (driver, draining) = (gateway.driver.clone(), gateway.proxy.draining.clone());
    async move {
        driver
            .process_new_http(ServerSession::new_http2(session), &draining)
            .await;
    }
}
