//! Ties the stages to pingora. This is the only `ProxyHttp`.

mod answer;
mod body;
mod exchange;
mod failure;
mod handle;
mod observe;
mod relay;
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
use crate::gate::Gate;
use crate::keystone::{Client, Fault};
use exchange::Exchange;

#[derive(Clone)]
pub struct Proxy {
    pub config: Arc<Config>,
    pub gate: Arc<Gate>,
    pub keystone: Arc<Client>,
    /// True from SIGTERM on: `/readyz` fails, and each reply closes its connection.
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
        self.handle(session, exchange).await
    }

    // From here to `error_while_proxy`, the hooks see only requests with a body or an effect.

    async fn upstream_peer(
        &self,
        _: &mut Session,
        exchange: &mut Exchange,
    ) -> Result<Box<HttpPeer>> {
        exchange.forwarded = Instant::now();
        let backend = exchange
            .attempts
            .next(&self.keystone.backends)
            .map_err(failure::error_of)?;
        Ok(Box::new(backend.peer.clone()))
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        head: &mut RequestHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        upstream::prepare_unrepeatable(head, session, exchange.verdict.route(), &exchange.origin)
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        part: &mut Option<Bytes>,
        is_last: bool,
        exchange: &mut Exchange,
    ) -> Result<()> {
        body::pass(
            part,
            is_last,
            session,
            exchange,
            self.config.server.body_timeout,
        )
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        // pingora would otherwise close the connection for `100 Continue` too.
        session.set_close_on_response_before_downstream_finish(!head.status.is_informational());
        match head.status.as_u16() {
            101 => Err(Error::new_up(ErrorType::InvalidHTTPHeader)),
            ..200 => Ok(()),
            _ => self.finish_head(session, head, exchange),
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
        let fault = Fault::while_connecting(&error);
        let mut error = failure::error_of(fault.clone());
        error.set_retry(exchange.attempts.retry_after(fault, false));
        error
    }

    /// The request may have had its effect, so it is not sent again.
    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        _: &mut Session,
        mut error: Box<Error>,
        _: &mut Exchange,
        _: bool,
    ) -> Box<Error> {
        error.set_retry(false);
        error
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        exchange: &mut Exchange,
    ) -> FailToProxy {
        self.fail(session, error, exchange).await;
        // pingora uses the code only for its own log, which is off.
        FailToProxy {
            error_code: 0,
            can_reuse_downstream: false,
        }
    }

    async fn logging(&self, session: &mut Session, _: Option<&Error>, exchange: &mut Exchange) {
        exchange.log(session);
        exchange.close_after_failure(session).await;
    }
}
