//! Asks a backend whether it is well, without making it sick. Every check starts afresh.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode, Version};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::call::own_request;
use crate::config;
use crate::upstream::{Backend, Call, Client, Fault, Health, Reply};

/// A check that takes longer makes its backend slow.
const PATIENCE: Duration = Duration::from_secs(5);
/// A backend that is not stuck answers a check within this.
const MOMENT: Duration = Duration::from_millis(500);
/// So many checks in a row without an answer from the health path are no passing fault.
const IGNORED_IN_A_ROW: u64 = 3;

/// oslo's health check sends a request that it is set to ignore to its own server again, and again,
/// until every worker waits for the next. On a made-up scheme that sending fails at once. This
/// field always sets one, but is itself ignored under `ignore_proxied_requests`.
const SCHEME: Field = Some(("X-Forwarded-Proto", "probe"));
/// This one is not, but sets the scheme only where Keystone parses proxy headers.
const PARSED_SCHEME: Field = Some(("Forwarded", "proto=probe"));

type Field = Option<(&'static str, &'static str)>;

pub const IGNORED_PATH: &str = "keystone.health_path gets no answer although /v3 does. In \
    Keystone's [healthcheck], add the gateway to allowed_source_ranges or turn \
    ignore_proxied_requests off; or set health_path = \"/v3\"";

#[derive(PartialEq)]
pub enum Pass {
    Answered,
    /// Only `/v3` has answered, so the node cannot be drained.
    Ignored,
}

pub struct HealthCheck {
    pub client: Arc<Client>,
    pub config: config::Keystone,
}

impl HealthCheck {
    pub async fn repeat(self: Arc<Self>, backend: Arc<Backend>) {
        let (mut ignored, backends) = (0, &self.client.backends);
        loop {
            let (health, outcome) = self.check(&backend).await;
            ignored = (ignored + 1) * u64::from(outcome == Ok(Pass::Ignored));
            if ignored == IGNORED_IN_A_ROW {
                let (backend, detail) = (&backend.name, IGNORED_PATH);
                tracing::error!(backend, detail, "checking health by /v3 alone");
            }
            backends.note_check(&backend, outcome.map(|_| health));
            sleep(self.config.health_interval).await;
        }
    }

    /// The outcome, and the health that a pass stands for.
    pub async fn check(&self, backend: &Backend) -> (Health, Result<Pass, Fault>) {
        let patience = PATIENCE.min(self.config.response_timeout / 2);
        if let Ok(outcome) = timeout(patience, self.ask(backend)).await {
            return (Health::Well, outcome);
        } else if let Ok(Ok(_)) = timeout(MOMENT, self.ask_version(backend, None)).await {
            return (Health::Well, Ok(Pass::Ignored));
        }
        let was_healthy = backend.state().health <= Health::Slow;
        let so_far = was_healthy.then_some(Health::Slow).ok_or(Fault::Overdue);
        self.client.backends.note_check(backend, so_far);
        let started = Instant::now();
        match timeout(self.config.response_timeout, self.ask(backend)).await {
            Ok(outcome) if started.elapsed() <= patience => (Health::Well, outcome),
            late => (Health::Slow, late.unwrap_or(Err(Fault::Timeout))),
        }
    }

    /// The backends that do not pass a check right now, unless that is all of them.
    pub async fn laggards(&self) -> Vec<SocketAddr> {
        let all = self.client.backends.all();
        let checks = join_all(all.iter().map(|b| timeout(MOMENT, self.ask(b)))).await;
        let any_passes = checks.iter().any(|check| matches!(check, Ok(Ok(_))));
        let each = all.iter().zip(checks);
        let laggards = each.filter(|(_, check)| any_passes && !matches!(check, Ok(Ok(_))));
        laggards.map(|(backend, _)| backend.address).collect()
    }

    async fn ask(&self, backend: &Backend) -> Result<Pass, Fault> {
        let is_oslos = self.config.health_path.ends_with("/healthcheck");
        let fault = match self.ask_path(backend, SCHEME.filter(|_| is_oslos)).await {
            // How gunicorn and Apache, and how uWSGI, report an exception.
            Err(fault @ (Fault::Status(500) | Fault::Interrupted)) if is_oslos => fault,
            outcome => return outcome,
        };
        let version = self.ask_version(backend, PARSED_SCHEME).await;
        if memchr::memmem::find(&version.or(Err(fault))?.body, b"\"probe://").is_none() {
            return Ok(Pass::Ignored);
        }
        match self.ask_path(backend, PARSED_SCHEME).await {
            Err(Fault::Status(500) | Fault::Interrupted) => Ok(Pass::Ignored),
            outcome => outcome,
        }
    }

    async fn ask_path(&self, backend: &Backend, with: Field) -> Result<Pass, Fault> {
        let (is_doubted, path) = (backend.state().is_doubted, &self.config.health_path);
        // After an exception uWSGI keeps an HTTP/1.1 connection, and so its worker, for seconds.
        let mut head = self.get(backend, path, with, Version::HTTP_10).await?.head;
        if head.status == StatusCode::UPGRADE_REQUIRED {
            head = self.get(backend, path, with, Version::HTTP_11).await?.head;
        }
        let content_type = head.headers.get(CONTENT_TYPE);
        let is_page = content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        match head.status.as_u16() {
            status @ 500.. => Err(Fault::Status(status)),
            200..300 if !is_page && !is_doubted => Ok(Pass::Answered),
            // A Keystone whose health check is off, or some other web server.
            _ => (self.ask_version(backend, None).await).map(|_| Pass::Answered),
        }
    }

    pub async fn ask_version(&self, backend: &Backend, with: Field) -> Result<Reply, Fault> {
        let reply = self.get(backend, "/v3", with, Version::HTTP_11).await?;
        let document: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let version = document["version"]["id"].as_str();
        if !reply.head.status.is_success() || !version.is_some_and(|id| id.starts_with("v3")) {
            return Err(Fault::unexpected(reply.head.status.as_u16()));
        }
        backend.state().is_doubted = false;
        Ok(reply)
    }

    async fn get(&self, at: &Backend, path: &str, with: Field, v: Version) -> Result<Reply, Fault> {
        let mut head = own_request(Method::GET, &at.endpoint, path)?;
        head.set_version(v);
        with.map_or(Ok(()), |(name, value)| head.insert_header(name, value))?;
        (self.client.transport.send(at, head, Call::default(), false)).await
    }
}
