//! The management port: `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use http::header::{ALLOW, CONTENT_TYPE};
use pingora::http::ResponseHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::protocols::l4::listener::Listener;

use super::Gateway;
use super::listener::accept;
use crate::telemetry::METRICS;

/// For the whole of a connection, which carries one request.
const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn serve(listener: Listener, gateway: Arc<Gateway>) {
    loop {
        let stream = Box::new(accept(&listener).await);
        tokio::spawn(tokio::time::timeout(
            TIMEOUT,
            answer(stream, gateway.clone()),
        ));
    }
}

async fn answer(stream: Stream, gateway: Arc<Gateway>) -> pingora::Result<()> {
    let mut session = ServerSession::new_http1(stream);
    if !session.read_request().await? {
        return Ok(());
    }
    let request = session.req_header();
    let (status, body) = match request.uri.path() {
        _ if !matches!(request.method, Method::GET | Method::HEAD) => (405, "use GET\n".into()),
        "/healthz" => (200, "ok\n".into()),
        "/readyz" => readiness(&gateway),
        "/metrics" => metrics(&gateway),
        _ => (404, "try /healthz, /readyz or /metrics\n".into()),
    };
    let mut head = ResponseHeader::build(status, None)?;
    head.insert_header(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")?;
    head.insert_header(ALLOW, "GET, HEAD")?;
    head.set_content_length(body.len())?;
    session.set_keepalive(None);
    session.write_response_header(Box::new(head)).await?;
    session.write_response_body(body.into(), true).await
}

fn readiness(gateway: &Gateway) -> (u16, String) {
    if *gateway.proxy.draining.borrow() {
        (503, "draining\n".into())
    } else if gateway
        .proxy
        .keystone
        .backends
        .health()
        .iter()
        .any(|(_, is_healthy)| *is_healthy)
    {
        (200, "ready\n".into())
    } else {
        (503, "no healthy backend\n".into())
    }
}

fn metrics(gateway: &Gateway) -> (u16, String) {
    // Two scrapes at once must not see each other's half-filled gauges.
    static SCRAPE: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _scrape = crate::lock(&SCRAPE);
    METRICS
        .cache_entries
        .set(gateway.proxy.gate.identities.cached_count().cast_signed());
    METRICS.backend_healthy.reset();
    for (backend, is_healthy) in gateway.proxy.keystone.backends.health() {
        METRICS
            .backend_healthy
            .with_label_values(&[&backend.name])
            .set(is_healthy.into());
    }
    METRICS
        .render()
        .map_or_else(|error| (500, format!("{error}\n")), |text| (200, text))
}
