//! The management port: `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use http::header::{ALLOW, CONTENT_TYPE};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use pingora::protocols::l4::stream::Stream;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::accept::accept;
use super::tls::Certificate;
use crate::identity::Identities;
use crate::telemetry::METRICS;
use crate::upstream::Client;

/// For the whole of a connection, which carries one request.
const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Admin {
    pub keystone: Arc<Client>,
    pub identities: Arc<Identities>,
    pub certificate: Option<Arc<Certificate>>,
    pub draining: CancellationToken,
}

impl Admin {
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
        } else if self.keystone.backends.any_is_healthy() {
            (200, "ready\n".into())
        } else {
            (503, "no healthy backend\n".into())
        }
    }

    fn metrics(&self) -> (u16, String) {
        // Two scrapes at once must not see each other's half-filled gauges.
        static SCRAPE: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _scrape = crate::lock::lock(&SCRAPE);
        METRICS
            .cache_entries
            .set(self.identities.cached_count().cast_signed());
        if let Some(validity) = self.certificate.as_ref().and_then(|c| c.validity()) {
            METRICS.record_certificate(validity.not_after.timestamp());
        }
        METRICS.backend_healthy.reset();
        METRICS.backend_requests.reset();
        let backends = &self.keystone.backends;
        for backend in backends.all() {
            let (name, is_healthy) = (backend.name.as_str(), backends.is_healthy(&backend));
            (METRICS.backend_healthy.with_label_values(&[name])).set(is_healthy.into());
            for (result, count) in backend.state().results() {
                (METRICS.backend_requests.with_label_values(&[name, result])).inc_by(count);
            }
        }
        METRICS
            .render()
            .map_or_else(|error| (500, format!("{error}\n")), |text| (200, text))
    }
}
