//! What the proxy knows about one request, from its head to its log line.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use bytes::Bytes;
use http::header::HOST;
use http::uri::Authority;
use http::{Method, Version};
use pingora::Result;
use pingora::http::authority::raw_target_authority;
use pingora::protocols::http::ServerSession;

use super::failure::{Failure, error_of};
use crate::config;
use crate::gate::Verdict;
use crate::identity::LoginReply;
use crate::keystone::Attempts;
use crate::request::forwarding::Origin;
use crate::request::{head, target};
use crate::telemetry::Access;

const NOWHERE: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

pub struct Exchange {
    pub started: Instant,
    pub origin: Origin,
    pub verdict: Verdict,
    pub attempts: Attempts,
    /// When the request set out for Keystone.
    pub forwarded: Instant,
    pub login: Option<LoginReply>,
    pub failure: Option<Failure>,
}

impl Exchange {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            started: now,
            origin: Origin {
                peer: NOWHERE,
                client: NOWHERE,
                scheme: "http",
                is_trusted: false,
            },
            verdict: Verdict::Pending,
            attempts: Attempts::new(None, false),
            forwarded: now,
            login: None,
            failure: None,
        }
    }

    /// Notes where the request comes from and sets its limits. Gives its target as it was sent.
    pub fn begin(&mut self, session: &mut ServerSession, server: &config::Server) -> Result<Bytes> {
        let peer = session
            .client_addr()
            .and_then(|addr| addr.as_inet())
            .map_or(NOWHERE, |addr| addr.ip());
        let headers = &session.req_header().headers;
        self.origin = Origin::new(peer, server.tls.is_some(), headers, &server.trusted_proxies);

        if session.is_http2() {
            session.set_write_timeout(Some(server.send_timeout));
            head::check_http2(session.req_header()).map_err(error_of)?;
            return Ok(Bytes::copy_from_slice(session.req_header().raw_path()));
        }
        session.set_read_timeout(Some(server.body_timeout));
        let knows_no_1xx = session.req_header().version == Version::HTTP_10;
        session.set_ignore_info_resp(knows_no_1xx);
        // pingora's parsed target has lost its fragment.
        let raw_head = session.to_h1_raw();
        Ok(raw_head.slice_ref(head::request_line(&raw_head).1))
    }

    /// Draws the consequences of the verdict for the request's method and its retries.
    pub fn settle(&mut self, session: &mut ServerSession) {
        let method = &session.req_header().method;
        if !matches!(*method, Method::GET | Method::HEAD) && self.verdict.is_enforced_list() {
            let is_head = method.as_str().eq_ignore_ascii_case("HEAD");
            session
                .req_header_mut()
                .set_method(if is_head { Method::HEAD } else { Method::GET });
            // The client may not agree that a reply to `head` has no body.
            session.set_keepalive(None);
        }
        let is_repeatable = session.req_header().method.is_safe() && session.is_body_empty();
        self.attempts = Attempts::new(Some(self.origin.client), is_repeatable);
        self.forwarded = Instant::now();
    }

    /// Closes an HTTP/1 connection gently if an error reply is on it. Dropping it can lose that.
    pub async fn close_after_failure(&self, session: &mut ServerSession) {
        let was_refused = self
            .failure
            .as_ref()
            .is_some_and(|failure| failure.refusal.is_some());
        if was_refused && !session.is_http2() {
            session.shutdown().await;
        }
    }

    pub fn log(&self, session: &ServerSession) {
        let request = session.req_header();
        Access {
            client: self.origin.client,
            method: request.method.as_str().as_bytes(),
            path: target::path(request.raw_path()),
            reply: session.response_written().map(|head| head.as_ref()),
            duration: self.started.elapsed(),
            backend: self.attempts.backend().map(|backend| backend.name.as_str()),
            judgement: self.verdict.judgement(),
            error: self.failure.as_ref().map(|failure| failure.name),
            fault: self
                .failure
                .as_ref()
                .and_then(|failure| failure.fault.as_ref()),
        }
        .record();
    }
}

/// The host that the client asked for, or else the address that it reached.
pub fn host_of(session: &ServerSession) -> String {
    let head = session.req_header();
    let named = head.headers.get(HOST).and_then(|host| host.to_str().ok());
    let in_target = || str::from_utf8(raw_target_authority(head.raw_path()).authority()?).ok();
    let named = named
        .or(head.uri.authority().map(Authority::as_str))
        .or_else(in_target);
    (named.map(str::to_owned))
        .or_else(|| session.server_addr().map(ToString::to_string))
        .unwrap_or_default()
}
