//! Asks a backend whether it is well, without making it sick. No check depends on an earlier one.
//!
//! ```text
//! GET health_path
//!  ├─ 2xx, and no HTML page ─────► passes
//!  ├─ 500 or a hang-up from oslo's /healthcheck, which may be set to ignore the request
//!  │    └─ GET /v3
//!  │        ├─ fails ────────────► fails
//!  │        ├─ obeys `Forwarded` ► GET health_path once more, with that field
//!  │        └─ otherwise ────────► passes by /v3 alone
//!  ├─ any other 5xx or fault ────► fails
//!  ├─ any other reply ───────────► passes if /v3 is Keystone's version document
//!  └─ no reply for 5 s
//!       ├─ /v3 answers at once ──► passes by /v3 alone
//!       └─ otherwise ────────────► slow; starts again, with response_timeout to finish
//! ```

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode, Version};
use pingora::http::RequestHeader;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::call::own_request;
use crate::config::{self, ConfigError};
use crate::upstream::{Backend, Health, Reply, Reuse, SendOptions, Upstream, UpstreamError};

/// A check that takes longer makes its backend slow.
const SLOW_AFTER: Duration = Duration::from_secs(5);
/// A backend that is not stuck answers a check within this.
const PROMPTLY: Duration = Duration::from_millis(500);
/// After so many checks in a row that only `/v3` has answered, the log says so.
const IGNORED_IN_A_ROW: u64 = 3;

pub const IGNORED_PATH: &str = "keystone.health_path gets no answer although /v3 does. In \
    Keystone's [healthcheck], add the gateway to allowed_source_ranges or turn \
    ignore_proxied_requests off; or set health_path = \"/v3\"";

pub struct Pass {
    /// `Healthy` or `Slow`.
    pub health: Health,
    pub by: AnsweredBy,
}

#[derive(Clone, Copy, PartialEq)]
pub enum AnsweredBy {
    HealthPath,
    /// Only `/v3` has answered, so the node cannot be drained.
    VersionOnly,
}

/// The scheme that a check claims to have.
///
/// oslo's health check sends a request that it is set to ignore to its own server again, and again,
/// until every worker waits for the next. With a made-up scheme that sending fails at once.
#[derive(Clone, Copy)]
enum Scheme {
    Real,
    /// Always takes effect, but `ignore_proxied_requests` ignores a request that has it.
    MadeUpInXForwardedProto,
    /// Is not ignored, but takes effect only where Keystone parses proxy headers.
    MadeUpInForwarded,
}

pub struct HealthCheck {
    pub upstream: Arc<Upstream>,
    pub config: config::Keystone,
}

impl HealthCheck {
    /// For a command that forwards no client's request. It starts with no backends.
    pub fn for_own_calls(config: &config::Keystone) -> Result<Self, ConfigError> {
        let descriptors_for_clients = 0;
        Ok(Self {
            upstream: Arc::new(Upstream::new(config, descriptors_for_clients)?),
            config: config.clone(),
        })
    }

    /// Checks `backend` every `health_interval`, until this is dropped.
    pub async fn repeat(self: Arc<Self>, backend: Arc<Backend>) {
        let mut ignored_in_a_row = 0;
        loop {
            let outcome = self.check(&backend).await;
            if matches!(&outcome, Ok(pass) if pass.by == AnsweredBy::VersionOnly) {
                ignored_in_a_row += 1;
            } else {
                ignored_in_a_row = 0;
            }
            if ignored_in_a_row == IGNORED_IN_A_ROW {
                tracing::error!(
                    backend = backend.name,
                    detail = IGNORED_PATH,
                    "checking health by /v3 alone"
                );
            }
            let health = outcome.map(|pass| pass.health);
            self.upstream.backends.record_check(&backend, health);
            sleep(self.config.health_interval).await;
        }
    }

    pub async fn check(&self, backend: &Arc<Backend>) -> Result<Pass, UpstreamError> {
        let well = |by| Pass {
            health: Health::Healthy,
            by,
        };
        let slow_after = SLOW_AFTER.min(self.config.response_timeout / 2);
        if let Ok(answer) = timeout(slow_after, self.ask(backend)).await {
            return answer.map(well);
        }
        if let Ok(Ok(_)) = timeout(PROMPTLY, self.ask_version(backend)).await {
            return Ok(well(AnsweredBy::VersionOnly));
        }

        // The second try may take a minute, and requests should go elsewhere meanwhile.
        let was_passing = backend.state().health <= Health::Slow;
        let so_far = if was_passing {
            Ok(Health::Slow)
        } else {
            Err(UpstreamError::Overdue)
        };
        self.upstream.backends.record_check(backend, so_far);

        let started = Instant::now();
        let answer = timeout(self.config.response_timeout, self.ask(backend)).await;
        let by = answer.unwrap_or(Err(UpstreamError::Timeout))?;
        if started.elapsed() <= slow_after {
            Ok(well(by))
        } else {
            Ok(Pass {
                health: Health::Slow,
                by,
            })
        }
    }

    /// The backends that do not pass a check right now. If that is all of them, it gives none.
    pub async fn backends_to_avoid(&self) -> Vec<SocketAddr> {
        let all = self.upstream.backends.all();
        let checks = all
            .iter()
            .map(|backend| timeout(PROMPTLY, self.ask(backend)));
        let mut failing = Vec::new();
        for (backend, answer) in all.iter().zip(join_all(checks).await) {
            if !matches!(answer, Ok(Ok(_))) {
                failing.push(backend.address);
            }
        }
        if failing.len() == all.len() {
            failing.clear();
        }
        failing
    }

    async fn ask(&self, backend: &Arc<Backend>) -> Result<AnsweredBy, UpstreamError> {
        if !self.config.health_path.ends_with("/healthcheck") {
            return self.ask_health_path(backend, Scheme::Real).await;
        }
        let exception = match self
            .ask_health_path(backend, Scheme::MadeUpInXForwardedProto)
            .await
        {
            Err(error) if is_exception(&error) => error,
            answer => return answer,
        };

        let Ok(version) = self.get_version(backend, Scheme::MadeUpInForwarded).await else {
            return Err(exception);
        };
        let links_have_made_up_scheme =
            memchr::memmem::find(&version.body, b"\"probe://").is_some();
        if !links_have_made_up_scheme {
            return Ok(AnsweredBy::VersionOnly);
        }
        match self
            .ask_health_path(backend, Scheme::MadeUpInForwarded)
            .await
        {
            Err(error) if is_exception(&error) => Ok(AnsweredBy::VersionOnly),
            answer => answer,
        }
    }

    async fn ask_health_path(
        &self,
        backend: &Arc<Backend>,
        scheme: Scheme,
    ) -> Result<AnsweredBy, UpstreamError> {
        let may_not_be_keystone = backend.state().may_not_be_keystone;
        let request = request(backend, &self.config.health_path, scheme)?;
        // After an exception uWSGI keeps an HTTP/1.1 connection, and so its worker, for seconds.
        let mut as_http_10 = request.clone();
        as_http_10.set_version(Version::HTTP_10);
        let mut head = self.send(backend, as_http_10).await?.head;
        if head.status == StatusCode::UPGRADE_REQUIRED {
            head = self.send(backend, request).await?.head;
        }

        if head.status.as_u16() >= 500 {
            return Err(UpstreamError::Status(head.status.as_u16()));
        }
        let content_type = head.headers.get(CONTENT_TYPE);
        let is_page = content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        if !head.status.is_success() || is_page || may_not_be_keystone {
            // This is a Keystone whose health check is off, or some other web server.
            self.ask_version(backend).await?;
        }
        Ok(AnsweredBy::HealthPath)
    }

    /// Fails unless `/v3` gives Keystone's version document.
    pub async fn ask_version(&self, backend: &Arc<Backend>) -> Result<Reply, UpstreamError> {
        self.get_version(backend, Scheme::Real).await
    }

    async fn get_version(
        &self,
        backend: &Arc<Backend>,
        scheme: Scheme,
    ) -> Result<Reply, UpstreamError> {
        let reply = self.send(backend, request(backend, "/v3", scheme)?).await?;
        let document: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let version = document["version"]["id"].as_str().unwrap_or_default();
        if !reply.head.status.is_success() || !version.starts_with("v3") {
            return Err(UpstreamError::unexpected(reply.head.status.as_u16()));
        }
        backend.state().may_not_be_keystone = false;
        Ok(reply)
    }

    async fn send(
        &self,
        backend: &Arc<Backend>,
        head: RequestHeader,
    ) -> Result<Reply, UpstreamError> {
        let transport = &self.upstream.transport;
        transport
            .send(backend, head, SendOptions::default(), Reuse::Never)
            .await
    }
}

fn request(backend: &Backend, path: &str, scheme: Scheme) -> pingora::Result<RequestHeader> {
    let mut head = own_request(Method::GET, &backend.endpoint, path)?;
    match scheme {
        Scheme::Real => {}
        Scheme::MadeUpInXForwardedProto => head.insert_header("X-Forwarded-Proto", "probe")?,
        Scheme::MadeUpInForwarded => head.insert_header("Forwarded", "proto=probe")?,
    }
    Ok(head)
}

/// gunicorn and Apache answer a Python exception with 500, and uWSGI hangs up.
fn is_exception(error: &UpstreamError) -> bool {
    matches!(
        error,
        UpstreamError::Status(500) | UpstreamError::Interrupted
    )
}
