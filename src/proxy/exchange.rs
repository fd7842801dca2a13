//! What the proxy knows about one request, from its head to its log line.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use bytes::Bytes;
use http::header::HOST;
use http::{Method, Version};
use pingora::Result;
use pingora::proxy::Session;

use super::failure::{Failure, error_of};
use crate::config;
use crate::gate::{Route, Verdict};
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
    pub attempt_started: Instant,
    /// The head sent to Keystone has `Content-Length`. If not, any body goes in chunks.
    pub sends_length: bool,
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
            attempts: Attempts::new(NOWHERE, false),
            attempt_started: now,
            sends_length: false,
            login: None,
            failure: None,
        }
    }

    /// Notes where the request comes from and sets its limits. Gives its target as it was sent.
    pub fn begin(&mut self, session: &mut Session, server: &config::Server) -> Result<Bytes> {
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
    pub fn settle(&mut self, session: &mut Session) {
        let method = &session.req_header().method;
        let is_enforced = matches!(&self.verdict, Verdict::Guarded(judgement) if judgement.findings.target.is_some())
            && !matches!(self.verdict.route(), Route::AsSent);
        if is_enforced && !matches!(*method, Method::GET | Method::HEAD) {
            let is_head = method.as_str().eq_ignore_ascii_case("HEAD");
            session
                .req_header_mut()
                .set_method(if is_head { Method::HEAD } else { Method::GET });
            // The client may not agree that a reply to `head` has no body.
            session.set_keepalive(None);
        }
        let is_repeatable = session.req_header().method.is_safe() && session.is_body_empty();
        self.attempts = Attempts::new(self.origin.client, is_repeatable);
    }

    pub fn was_refused(&self) -> bool {
        self.failure
            .as_ref()
            .is_some_and(|failure| failure.refusal.is_some())
    }

    pub fn log(&self, session: &Session) {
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
pub fn host_of(session: &Session) -> String {
    let head = session.req_header();
    let named = head.headers.get(HOST).and_then(|host| host.to_str().ok());
    (named
        .or(head.uri.authority().map(|authority| authority.as_str()))
        .map(str::to_owned))
    .or_else(|| session.server_addr().map(ToString::to_string))
    .unwrap_or_default()
}
