//! The admin listener, which serves `/healthz`, `/readyz` and `/metrics`.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Method;
use http::header::{ALLOW, CONTENT_TYPE};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use pingora::protocols::l4::stream::Stream;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::components::Components;
use crate::connections::{Certificate, accept};
use crate::identity::IdentityResolver;
use crate::telemetry::{Logger, METRICS};
use crate::upstream::Upstream;
use crate::util::lock;

/// The time limit for a connection, which carries one request.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The request handler of the admin listener.
pub struct Admin {
    logger: Arc<Logger>,
    upstream: Arc<Upstream>,
    identities: Arc<IdentityResolver>,
    certificate: Option<Arc<Certificate>>,
    draining: CancellationToken,
}

impl Admin {
    pub fn new(components: &Components) -> Arc<Self> {
        Arc::new(Self {
            logger: components.logger.clone(),
            upstream: components.upstream.clone(),
            identities: components.identities.clone(),
            certificate: components.certificate.clone(),
            draining: components.shutdown.draining.clone(),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (tcp, _) = accept(&listener).await;
            tokio::spawn(timeout(TIMEOUT, self.clone().answer(tcp)));
        }
    }

    async fn answer(self: Arc<Self>, tcp: TcpStream) -> pingora::Result<()> {
        let mut session = ServerSession::new_http1(Box::new(Stream::from(tcp)));
        if !session.read_request().await? {
            return Ok(());
        }
        let request = session.req_header();
        // HAProxy checks with OPTIONS unless it is told otherwise.
        let is_allowed = matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS);
        let (status, body) = match request.uri.path() {
            _ if !is_allowed => (405, "use GET\n".into()),
            "/healthz" if self.logger.is_stderr_closed() => {
                (503, "the log is gone; restart the gateway\n".into())
            }
            "/healthz" => (200, "ok\n".into()),
            "/readyz" => self.readiness(),
            "/metrics" => self.metrics(),
            _ => (404, "try /healthz, /readyz or /metrics\n".into()),
        };
        let mut head = ResponseHeader::build(status, None)?;
        head.insert_header(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")?;
        head.insert_header(ALLOW, "GET, HEAD, OPTIONS")?;
        head.set_content_length(body.len())?;
        session.set_keepalive(None);
        session.write_response_header(Box::new(head)).await?;
        session.write_response_body(body.into(), true).await
    }

    fn readiness(&self) -> (u16, String) {
        if self.draining.is_cancelled() {
            (503, "draining\n".into())
        } else if self.upstream.backends.any_is_ready() {
            (200, "ready\n".into())
        } else {
            (503, "no healthy backend\n".into())
        }
    }

    fn metrics(&self) -> (u16, String) {
        // Two scrapes at once must not see each other's half-filled gauges.
        static SCRAPE: Mutex<()> = Mutex::new(());
        let _scrape = lock(&SCRAPE);
        METRICS
            .cache_entries
            .set(self.identities.cached_count().cast_signed());
        if let Some(validity) = self.certificate.as_ref().and_then(|c| c.validity()) {
            METRICS.record_certificate(validity.not_after.timestamp());
        }
        METRICS.log_writable.set(self.logger.is_writable().into());
        self.record_backends();
        match METRICS.render() {
            Ok(text) => (200, text),
            Err(error) => (500, format!("{error}\n")),
        }
    }

    /// Rebuilds the per-backend metrics, so that an address that has left DNS disappears from them.
    fn record_backends(&self) {
        METRICS.backend_healthy.reset();
        METRICS.backend_requests.reset();
        let backends = &self.upstream.backends;
        for backend in backends.all() {
            let name = backend.name.as_str();
            let gauge = METRICS.backend_healthy.with_label_values(&[name]);
            gauge.set(backends.is_ready(&backend).into());
            for (result, count) in backend.state().results() {
                let counter = METRICS
                    .backend_requests
                    .with_label_values(&[name, result.into()]);
                counter.inc_by(count);
            }
        }
    }
}
