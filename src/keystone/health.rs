//! Asks a backend whether it is well, without making it sick.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::CONTENT_TYPE;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{Backend, Client, Fault};
use crate::config;

/// A check that takes longer makes its backend slow.
const PATIENCE: Duration = Duration::from_secs(5);
/// A blown fuse leaves a traceback in Keystone's log, so it is tried again only this often.
const FUSE_RETRY: Duration = Duration::from_secs(600);

/// oslo's health check sends a request that it is set to ignore to its own server again, and again,
/// until every worker waits for the next. A fuse is a made-up scheme, on which that sending fails at
/// once, and which changes nothing for a check that is answered. The first always has that effect,
/// but is itself ignored under `ignore_proxied_requests`. The second needs proxy header parsing.
const FUSES: [Field; 2] = [("X-Forwarded-Proto", "probe"), ("Forwarded", "proto=probe")];

type Field = (&'static str, &'static str);

pub const IGNORED_PATH: &str = "keystone.health_path gets no answer although /v3 does. In \
    Keystone's [healthcheck], add the gateway to allowed_source_ranges or turn \
    ignore_proxied_requests off; or set health_path = \"/v3\"";

pub struct HealthCheck {
    client: Arc<Client>,
    path: String,
    interval: Duration,
    pub patience: Duration,
}

/// How many of the fuses a backend has blown.
#[derive(Default)]
pub struct Fuses(usize);

impl Fuses {
    pub fn are_all_blown(&self) -> bool {
        self.0 == FUSES.len()
    }
}

impl HealthCheck {
    pub fn new(config: &config::Keystone, client: Arc<Client>) -> Self {
        Self {
            client,
            path: config.health_path.clone(),
            interval: config.health_interval,
            patience: PATIENCE.min(config.response_timeout / 2),
        }
    }

    pub async fn ask_health(&self, backend: &Backend, fuses: &mut Fuses) -> Result<(), Fault> {
        if !self.path.ends_with("/healthcheck") {
            return self.ask_path(backend, None).await;
        }
        let mut first_fault = None;
        while let Some(&fuse) = FUSES.get(fuses.0) {
            if fuses.0 > 0 && !self.heeds(backend, fuse).await {
                fuses.0 += 1;
                continue;
            }
            match self.ask_path(backend, Some(fuse)).await {
                // How gunicorn and Apache, and how uWSGI, report an exception.
                Err(fault @ (Fault::Status(500) | Fault::Interrupted)) => {
                    first_fault.get_or_insert(fault);
                    fuses.0 += 1;
                }
                outcome => return outcome,
            }
        }
        self.ask_version(backend).await.map_err(|fault| {
            fuses.0 = 0;
            first_fault.unwrap_or(fault)
        })
    }

    /// Whether the made-up scheme shows in Keystone's links.
    async fn heeds(&self, backend: &Backend, fuse: Field) -> bool {
        let reply = self.client.transport.get(backend, "/v3", Some(fuse)).await;
        reply.is_ok_and(|reply| memchr::memmem::find(&reply.body, b"\"probe://").is_some())
    }

    async fn ask_path(&self, backend: &Backend, fuse: Option<Field>) -> Result<(), Fault> {
        let is_doubted = backend.vitals().is_doubted;
        let head = self
            .client
            .transport
            .get(backend, &self.path, fuse)
            .await?
            .head;
        let content_type = head.headers.get(CONTENT_TYPE);
        let is_page = content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        match head.status.as_u16() {
            status @ 500.. => Err(Fault::Status(status)),
            200..300 if !is_page && !is_doubted => Ok(()),
            // A Keystone whose health check is off or fenced in, or some other web server.
            _ => self.ask_version(backend).await,
        }
    }

    pub async fn ask_version(&self, backend: &Backend) -> Result<(), Fault> {
        let reply = self.client.transport.get(backend, "/v3", None).await?;
        let document: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let version = document["version"]["id"].as_str();
        match reply.head.status.as_u16() {
            200..300 if version.is_some_and(|id| id.starts_with("v3")) => {
                backend.vitals().is_doubted = false;
                Ok(())
            }
            status => Err(Fault::unexpected(status)),
        }
    }

    pub(super) async fn repeat(&self, backend: &Backend) {
        loop {
            let (mut fuses, renewed) = (Fuses::default(), Instant::now());
            while renewed.elapsed() < FUSE_RETRY {
                let was_ignored = fuses.are_all_blown();
                self.check(backend, &mut fuses).await;
                if fuses.are_all_blown() && !was_ignored {
                    report_ignored(backend);
                }
                sleep(self.interval).await;
            }
        }
    }

    async fn check(&self, backend: &Backend, fuses: &mut Fuses) {
        let started = Instant::now();
        let answer = async {
            match self.ask_health(backend, fuses).await {
                // A hung worker ends in a timeout, or in its server's killing it.
                Err(fault) if fault != Fault::Status(503) && started.elapsed() > self.patience => {
                    pending().await
                }
                outcome => outcome,
            }
        };
        tokio::select! {
            outcome = answer => self.note(backend, outcome, started),
            () = self.stand_in(backend) => {}
        }
    }

    /// While a check is overdue, goes by `/v3`. If that answers, the health path is what hangs, and
    /// it is not asked again until Keystone has been down, and so has new workers.
    async fn stand_in(&self, backend: &Backend) {
        sleep(self.patience).await;
        self.note_slow(backend);
        let mut answers = 0_u64;
        loop {
            let started = Instant::now();
            let mut version = pin!(self.ask_version(backend));
            let outcome = match timeout(self.patience, &mut version).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    self.note_slow(backend);
                    version.await
                }
            };
            self.note(backend, outcome.clone(), started);
            match outcome {
                Ok(()) => answers += 1,
                Err(Fault::Connect(_)) => return,
                Err(_) if answers == 0 => return,
                Err(_) => {}
            }
            // The first may only have overtaken the check on a backend that was stalled.
            if answers == 2 && outcome.is_ok() {
                report_ignored(backend);
            }
            sleep(self.interval).await;
        }
    }

    fn note_slow(&self, backend: &Backend) {
        (self.client.backends).update(backend, |vitals| vitals.is_slow = true);
    }

    fn note(&self, backend: &Backend, outcome: Result<(), Fault>, started: Instant) {
        self.client.backends.update(backend, |vitals| {
            vitals.is_slow = started.elapsed() > self.patience;
            vitals.note_check(outcome, Instant::now());
        });
    }
}

fn report_ignored(backend: &Backend) {
    tracing::error!(
        backend = backend.name,
        detail = IGNORED_PATH,
        "checking health by /v3 alone"
    );
}
