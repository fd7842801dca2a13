//! Active health checks. They are stateless, and avoid a request that can deadlock Keystone.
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
//!  ├─ any other, as a redirect ──► passes if /v3 is Keystone's version document
//!  └─ no reply for 5 s
//!       ├─ /v3 answers at once ──► passes by /v3 alone
//!       └─ otherwise ────────────► slow, with response_timeout to finish
//! ```

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode, Version};
use pingora::http::RequestHeader;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::client::{KeystoneClient, build_request};
use crate::upstream::{Address, Backend, Health, Reply, Reuse, SendOptions, UpstreamError};
use crate::util::python_json;

/// A check that takes longer makes its backend slow.
const SLOW_AFTER: Duration = Duration::from_secs(5);
/// A backend that is not stuck answers a probe within this time.
const QUICK_PROBE_TIMEOUT: Duration = Duration::from_millis(500);
/// An error is logged after this many consecutive checks that only `/v3` answered.
const IGNORED_CHECKS_TO_LOG: u64 = 3;

/// The advice for a Keystone that ignores the gateway's health checks.
pub const HEALTH_PATH_IGNORED: &str = "keystone.health_path gets no answer although /v3 does. In \
    Keystone's [healthcheck], add the gateway to allowed_source_ranges or turn \
    ignore_proxied_requests off; or set health_path = \"/v3\"";

/// The result of a health check that passed.
pub struct PassedCheck {
    /// Either `Healthy` or `Slow`.
    pub health: Health,
    pub by: AnsweredBy,
}

/// The path that answered a health check.
#[derive(Clone, Copy, PartialEq)]
pub enum AnsweredBy {
    HealthPath,
    /// Only `/v3` answered, so the operator cannot drain the node through its health check.
    VersionOnly,
}

/// The URL scheme that a probe claims in its forwarding headers.
///
/// If oslo's health check middleware is configured to ignore a request, it proxies the request to
/// its own server, recursively, until every worker is waiting. A fake scheme makes that fail at
/// once.
#[derive(Clone, Copy)]
enum Scheme {
    Real,
    /// Always takes effect, but `ignore_proxied_requests` ignores a request that has it.
    FakeInXForwardedProto,
    /// Is not ignored, but takes effect only where Keystone parses proxy headers.
    FakeInForwarded,
}

impl KeystoneClient {
    /// Checks `backend` every `health_interval`, until the future is dropped.
    pub async fn monitor(self: Arc<Self>, backend: Arc<Backend>) {
        let mut ignored_in_a_row = 0;
        loop {
            let outcome = self.check_health(&backend).await;
            if matches!(&outcome, Ok(passed) if passed.by == AnsweredBy::VersionOnly) {
                ignored_in_a_row += 1;
            } else {
                ignored_in_a_row = 0;
            }
            if ignored_in_a_row == IGNORED_CHECKS_TO_LOG {
                tracing::error!(
                    backend = backend.name,
                    detail = HEALTH_PATH_IGNORED,
                    "checking health by /v3 alone"
                );
            }
            let health = outcome.map(|passed| passed.health);
            self.upstream.backends.record_check(&backend, health);
            sleep(self.config.health_interval).await;
        }
    }

    /// Checks `backend` once.
    pub async fn check_health(&self, backend: &Arc<Backend>) -> Result<PassedCheck, UpstreamError> {
        let healthy = |by| PassedCheck {
            health: Health::Healthy,
            by,
        };
        let slow_after = SLOW_AFTER.min(self.config.response_timeout / 2);
        let mut probe = pin!(timeout(self.config.response_timeout, self.probe(backend)));
        if let Ok(Ok(answer)) = timeout(slow_after, &mut probe).await {
            return answer.map(healthy);
        }
        if let Ok(Ok(_)) = timeout(QUICK_PROBE_TIMEOUT, self.probe_version(backend)).await {
            return Ok(healthy(AnsweredBy::VersionOnly));
        }

        // The answer may take a minute, and requests should go elsewhere meanwhile.
        let was_passing = backend.state().health <= Health::Slow;
        let so_far = if was_passing {
            Ok(Health::Slow)
        } else {
            Err(UpstreamError::Overdue)
        };
        self.upstream.backends.record_check(backend, so_far);

        let by = probe.await.unwrap_or(Err(UpstreamError::Timeout))?;
        Ok(PassedCheck {
            health: Health::Slow,
            by,
        })
    }

    /// Returns the backends that fail a quick probe. If all of them fail, it returns none.
    pub async fn backends_to_avoid(&self) -> Vec<Address> {
        let all = self.upstream.backends.all();
        let checks = all
            .iter()
            .map(|backend| timeout(QUICK_PROBE_TIMEOUT, self.probe(backend)));
        let mut failing = Vec::new();
        for (backend, answer) in all.iter().zip(join_all(checks).await) {
            if !matches!(answer, Ok(Ok(_))) {
                failing.push(backend.address.clone());
            }
        }
        if failing.len() == all.len() {
            failing.clear();
        }
        failing
    }

    async fn probe(&self, backend: &Arc<Backend>) -> Result<AnsweredBy, UpstreamError> {
        if !self.config.health_path.ends_with("/healthcheck") {
            return self.probe_health_path(backend, Scheme::Real).await;
        }
        let exception = match self
            .probe_health_path(backend, Scheme::FakeInXForwardedProto)
            .await
        {
            Err(error) if is_exception(&error) => error,
            answer => return answer,
        };

        let Ok(version) = self.get_version(backend, Scheme::FakeInForwarded).await else {
            return Err(exception);
        };
        let links_have_fake_scheme = memchr::memmem::find(&version.body, b"\"probe://").is_some();
        if !links_have_fake_scheme {
            return Ok(AnsweredBy::VersionOnly);
        }
        match self
            .probe_health_path(backend, Scheme::FakeInForwarded)
            .await
        {
            Err(error) if is_exception(&error) => Ok(AnsweredBy::VersionOnly),
            answer => answer,
        }
    }

    async fn probe_health_path(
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
            return Err(UpstreamError::unexpected(&head));
        }
        let content_type = head.headers.get(CONTENT_TYPE);
        let is_page = content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        if !head.status.is_success() || is_page || may_not_be_keystone {
            // This is a Keystone whose health check is off, or some other web server.
            self.probe_version(backend).await?;
        }
        Ok(AnsweredBy::HealthPath)
    }

    /// Fails unless `/v3` returns Keystone's version document.
    pub async fn probe_version(&self, backend: &Arc<Backend>) -> Result<Reply, UpstreamError> {
        self.get_version(backend, Scheme::Real).await
    }

    /// Returns the ids of the API versions that the backend's root lists.
    pub async fn list_versions(
        &self,
        backend: &Arc<Backend>,
    ) -> Result<Vec<String>, UpstreamError> {
        let reply = self
            .send(backend, request(backend, "/", Scheme::Real)?)
            .await?;
        let document: Value = python_json::parse(&reply.body).unwrap_or_default();
        let versions = document["versions"]["values"]
            .as_array()
            .into_iter()
            .flatten();
        let ids = versions.filter_map(|version| version["id"].as_str());
        Ok(ids.map(str::to_owned).collect())
    }

    async fn get_version(
        &self,
        backend: &Arc<Backend>,
        scheme: Scheme,
    ) -> Result<Reply, UpstreamError> {
        let reply = self.send(backend, request(backend, "/v3", scheme)?).await?;
        let document: Value = python_json::parse(&reply.body).unwrap_or_default();
        let version = document["version"]["id"].as_str().unwrap_or_default();
        if !reply.head.status.is_success() || !version.starts_with("v3") {
            return Err(UpstreamError::unexpected(&reply.head));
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
    let mut head = build_request(Method::GET, &backend.endpoint, path)?;
    match scheme {
        Scheme::Real => {}
        Scheme::FakeInXForwardedProto => head.insert_header("X-Forwarded-Proto", "probe")?,
        Scheme::FakeInForwarded => head.insert_header("Forwarded", "proto=probe")?,
    }
    Ok(head)
}

/// Returns whether `error` looks like a Python exception. gunicorn and Apache answer one with 500,
/// and uWSGI closes the connection.
fn is_exception(error: &UpstreamError) -> bool {
    matches!(
        error,
        UpstreamError::Status(500) | UpstreamError::Interrupted
    )
}
