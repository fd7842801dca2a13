//! Ties the stages to pingora. This is the only `ProxyHttp`.

mod answer;
mod body;
mod exchange;
mod failure;
mod observe;
mod upstream;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::proxy::{FailToProxy, ProxyHttp, Session};
use pingora::server::ShutdownWatch;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};

use crate::config::Config;
use crate::gate::{Gate, Route};
use crate::keystone::{Client, Fault};
use crate::reply;
use exchange::Exchange;

pub struct Proxy {
    pub config: Arc<Config>,
    pub gate: Arc<Gate>,
    pub keystone: Arc<Client>,
    pub draining: ShutdownWatch,
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = Exchange;

    fn new_ctx(&self) -> Exchange {
        Exchange::new()
    }

    /// Leaves out pingora's compression module.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, exchange: &mut Exchange) -> Result<bool> {
        let target = exchange.begin(session, &self.config.server)?;
        let head = session.req_header();
        exchange.verdict = self
            .gate
            .judge(head.method.as_str(), &target, &head.headers)
            .await;
        exchange.settle(session);
        match exchange.verdict.route() {
            Route::Refuse(refusal) => self.refuse(session, exchange, refusal).await.map(|()| true),
            // Boxed, so that its large future is not part of every request's.
            Route::OwnList(..) => Box::pin(self.send_own_list(session, exchange))
                .await
                .map(|()| true),
            Route::AsSent | Route::Checked(_) => {
                body::await_if_small(session, self.config.server.body_timeout)
                    .await
                    .map(|()| false)
            }
        }
    }

    async fn upstream_peer(
        &self,
        _: &mut Session,
        exchange: &mut Exchange,
    ) -> Result<Box<HttpPeer>> {
        exchange.attempt_started = Instant::now();
        let peer = exchange.attempts.next(&self.keystone.backends);
        peer.map(Box::new).map_err(failure::error_of)
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        head: &mut RequestHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        upstream::prepare(head, session, exchange)
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        part: &mut Option<Bytes>,
        is_last: bool,
        exchange: &mut Exchange,
    ) -> Result<()> {
        body::pass(part, is_last, exchange, self.config.server.body_timeout)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        match head.status.as_u16() {
            101 => Err(Error::new_up(ErrorType::InvalidHTTPHeader)),
            ..200 => Ok(()),
            _ => {
                self.observe_head(session.req_header(), head, exchange);
                self.close_if_draining(session);
                reply::adapt(head, session.req_header().version)
            }
        }
    }

    fn response_body_filter(
        &self,
        _: &mut Session,
        part: &mut Option<Bytes>,
        is_last: bool,
        exchange: &mut Exchange,
    ) -> Result<Option<Duration>> {
        self.observe_body(part.as_deref().unwrap_or_default(), is_last, exchange);
        Ok(None)
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        _: &HttpPeer,
        exchange: &mut Exchange,
        error: Box<Error>,
    ) -> Box<Error> {
        failure::retry_or_fail(
            &mut exchange.attempts,
            Fault::while_connecting(&error),
            false,
        )
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        error: Box<Error>,
        exchange: &mut Exchange,
        was_pooled: bool,
    ) -> Box<Error> {
        failure::after_connecting(error, session, &mut exchange.attempts, was_pooled)
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        exchange: &mut Exchange,
    ) -> FailToProxy {
        let failure =
            exchange
                .failure
                .insert(failure::Failure::of(error, session, &exchange.verdict));
        if let Some(refusal) = failure.refusal {
            session.set_keepalive(None);
            // If this fails too, the client is gone.
            let _ = self.refuse(session, exchange, refusal).await;
        }
        // pingora uses the code only for its own log, which is off.
        FailToProxy {
            error_code: 0,
            can_reuse_downstream: false,
        }
    }

    async fn logging(&self, session: &mut Session, error: Option<&Error>, exchange: &mut Exchange) {
        exchange.log(session);
        if error.is_some() && exchange.was_refused() && !session.is_http2() {
            // After an error pingora just drops the connection, which can lose the reply.
            session.shutdown().await;
        }
    }
}
