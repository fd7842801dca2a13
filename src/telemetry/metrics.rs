//! The Prometheus metrics. Every label value is a literal or a backend's address, so a client
//! cannot create series.

use std::sync::LazyLock;
use std::time::Duration;

use jiff::Timestamp;
use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, Result, TextEncoder,
};
use strum::VariantArray;

use super::Sensitive;
use crate::policy::{AllowReason, Decision, Handling, Mode, Outcome, Policy, Reason, RuleName};
use crate::request::Rejection;

/// The process's metrics.
pub static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::new().expect("the metrics' names are valid and distinct"));

/// The `error` of a request whose client left or stopped reading.
pub const CLIENT_GONE: &str = "client_gone";
const SECONDS: [f64; 13] = [
    0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0,
];

/// The registry and the handle of each metric.
pub struct Metrics {
    registry: Registry,
    process: ProcessCollector,
    requests: RequestsByStatus,
    errors: IntCounterVec,
    decisions: IntCounterVec,
    audit_events: IntCounterVec,
    introspection_duration: HistogramVec,
    pub upstream_duration: Histogram,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub cache_learned: IntCounter,
    pub cache_entries: IntGauge,
    pub backend_healthy: IntGaugeVec,
    pub backend_requests: IntCounterVec,
    pub connections: IntGauge,
    pub shed: IntCounterVec,
    pub reloads: IntCounterVec,
    pub last_reload_successful: IntGauge,
    /// A vector without labels, so that it is absent without TLS.
    certificate_expiry: IntGaugeVec,
    rule_mode: IntGaugeVec,
    policy: IntGaugeVec,
    pub tls_files_usable: IntGaugeVec,
    pub log_lines_dropped: IntCounter,
    pub log_writable: IntGauge,
    failed_attempts_suppressed: IntCounter,
    last_suppressed_attempt: IntGauge,
    last_sensitive_event: IntGaugeVec,
    pub logins_ok: IntCounter,
    pub logins_failed: IntCounter,
}

struct RequestsByStatus {
    success: IntCounter,
    redirection: IntCounter,
    client_error: IntCounter,
    server_error: IntCounter,
}

impl Metrics {
    fn new() -> Result<Self> {
        let registry = Registry::new_custom(Some("trustgate".into()), None)?;
        let counter = |name, help| add(&registry, IntCounter::new(name, help));
        let counters =
            |name, help, labels| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let gauges =
            |name, help, labels| add(&registry, IntGaugeVec::new(Opts::new(name, help), labels));
        let seconds = |name, help| HistogramOpts::new(name, help).buckets(SECONDS.into());

        let requests = counters("requests_total", "Finished requests.", &["status"])?;
        let logins = counters(
            "logins_total",
            "Logins that Keystone has answered.",
            &["result"],
        )?;
        let introspection = seconds(
            "introspection_duration_seconds",
            "Time to find a token's user.",
        );
        let upstream = seconds("upstream_duration_seconds", "Time until Keystone replies.");
        let build = gauges(
            "build_info",
            "Always 1, with the version as a label.",
            &["version"],
        )?;
        let metrics = Self {
            requests: RequestsByStatus {
                success: requests.with_label_values(&["2xx"]),
                redirection: requests.with_label_values(&["3xx"]),
                client_error: requests.with_label_values(&["4xx"]),
                server_error: requests.with_label_values(&["5xx"]),
            },
            errors: counters(
                "errors_total",
                "Requests ended by a limit or a failure.",
                &["reason"],
            )?,
            decisions: counters(
                "decisions_total",
                "Guarded requests.",
                &["rule", "outcome", "reason"],
            )?,
            audit_events: counters(
                "audit_events_total",
                "Requests that have an audit event, by that event's fields.",
                &["rule", "outcome", "reason"],
            )?,
            policy: gauges(
                "policy_info",
                "Always 1, with a hash of the policy as a label.",
                &["hash"],
            )?,
            introspection_duration: add(&registry, HistogramVec::new(introspection, &["result"]))?,
            upstream_duration: add(&registry, Histogram::with_opts(upstream))?,
            cache_hits: counter("cache_hits_total", "Tokens found in the cache.")?,
            cache_misses: counter("cache_misses_total", "Tokens not found in the cache.")?,
            cache_learned: counter("cache_learned_total", "Tokens cached from logins.")?,
            cache_entries: gauge("cache_entries", "Tokens in the cache, valid or not.")?,
            backend_healthy: gauges(
                "backend_healthy",
                "1 while the backend passes its health checks.",
                &["backend"],
            )?,
            backend_requests: counters(
                "backend_requests_total",
                "Requests by how they ended at a backend.",
                &["backend", "result"],
            )?,
            connections: gauge("connections", "Open client connections.")?,
            shed: counters(
                "shed_total",
                "Connections and requests shed to free a resource.",
                &["resource"],
            )?,
            reloads: counters("reloads_total", "Reloads of the config file.", &["result"])?,
            last_reload_successful: gauge(
                "last_reload_successful",
                "0 from a failed reload to the next good one.",
            )?,
            certificate_expiry: gauges(
                "certificate_expiry_timestamp_seconds",
                "When the listener's certificate ends.",
                &[],
            )?,
            rule_mode: gauges(
                "rule_mode",
                "1 for the mode that a rule is in.",
                &["rule", "mode"],
            )?,
            tls_files_usable: gauges(
                "tls_files_usable",
                "0 while changed TLS files cannot be loaded.",
                &["files"],
            )?,
            log_lines_dropped: counter(
                "log_lines_dropped_total",
                "Log lines that were not written.",
            )?,
            log_writable: gauge("log_writable", "0 while the log cannot be written.")?,
            failed_attempts_suppressed: counter(
                "failed_attempts_suppressed_total",
                "Failed attempts of identified users that got no audit event.",
            )?,
            last_suppressed_attempt: gauge(
                "last_suppressed_attempt_timestamp_seconds",
                "When such an attempt was last made, or 0.",
            )?,
            last_sensitive_event: gauges(
                "last_sensitive_event_timestamp_seconds",
                "When the last sensitive event of a kind was logged, or 0.",
                &["kind"],
            )?,
            logins_ok: logins.with_label_values(&["ok"]),
            logins_failed: logins.with_label_values(&["failed"]),
            registry,
            process: ProcessCollector::for_self(),
        };
        metrics.last_reload_successful.set(1);
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        metrics.start_at_zero();
        Ok(metrics)
    }

    /// Creates every series in advance. `rate()` and `increase()` miss what a series has already
    /// counted when it first appears.
    fn start_at_zero(&self) {
        for result in ["valid", "invalid", "cannot_self_validate", "failed"] {
            self.introspection_duration.with_label_values(&[result]);
        }
        for result in ["ok", "failed"] {
            self.reloads.with_label_values(&[result]);
        }
        for &kind in Sensitive::VARIANTS {
            self.last_sensitive_event
                .with_label_values::<&str>(&[kind.into()]);
        }
        self.errors.with_label_values(&[CLIENT_GONE]);
        for &rejection in Rejection::ALL {
            let mut decisions = RuleName::all().flat_map(RuleName::possible_reasons);
            let is_a_denial = decisions.any(|reason| reason == Reason::Denied(rejection));
            // Audit mode counts a failed list as a decision, and enforce mode as an error.
            if !is_a_denial || rejection == Rejection::ListFailed {
                self.errors.with_label_values(&[rejection.reason()]);
            }
        }
    }

    /// Creates a rule's series for both modes, so that they exist before a reload changes the mode.
    fn start_decisions_at_zero(&self, rule: RuleName) {
        for reason in rule.possible_reasons() {
            for handling in [Handling::DryRun, Handling::Enforce] {
                let decision = reason.decision(handling);
                self.decisions(rule, decision, reason);
            }
            for &outcome in Outcome::VARIANTS {
                if (outcome == Outcome::Login) == (rule == RuleName::Logins) {
                    self.audit_events(rule, outcome, Some(reason));
                }
            }
            if reason == Reason::Allowed(AllowReason::KeystoneRefused) {
                self.decisions(rule, Decision::WouldDeny, reason);
            }
        }
    }

    /// Sets the expiry time of the listener's certificate.
    pub fn record_certificate(&self, expiry: i64) {
        self.certificate_expiry
            .with_label_values::<&str>(&[])
            .set(expiry);
    }

    /// Notes that a sensitive event has just been logged.
    pub fn record_sensitive_event(&self, kind: Sensitive) {
        let gauge = self
            .last_sensitive_event
            .with_label_values::<&str>(&[kind.into()]);
        gauge.set(Timestamp::now().as_second());
    }

    /// Counts an identified user's failed attempt that has no event.
    pub fn record_suppressed_attempt(&self) {
        self.failed_attempts_suppressed.inc();
        self.last_suppressed_attempt
            .set(Timestamp::now().as_second());
    }

    /// Counts a finished request.
    pub fn record_request(&self, status: u16, error: Option<&'static str>) {
        match status {
            ..300 => self.requests.success.inc(),
            300..400 => self.requests.redirection.inc(),
            400..500 => self.requests.client_error.inc(),
            500.. => self.requests.server_error.inc(),
        }
        if let Some(reason) = error {
            self.errors.with_label_values(&[reason]).inc();
        }
    }

    /// Returns the counter for one decision.
    pub fn decisions(&self, rule: RuleName, decision: Decision, reason: Reason) -> IntCounter {
        self.decisions
            .with_label_values(&[rule.into(), decision.into(), reason.name()])
    }

    /// Returns the counter for one kind of event. A request that ends early has no reason.
    pub fn audit_events(
        &self,
        rule: RuleName,
        outcome: Outcome,
        reason: Option<Reason>,
    ) -> IntCounter {
        let reason = reason.map_or("none", Reason::name);
        self.audit_events
            .with_label_values(&[rule.into(), outcome.into(), reason])
    }

    /// Sets the policy's hash and the mode of each rule.
    pub fn record_policy(&self, policy: &Policy) {
        let hash = policy.fingerprint();
        self.policy.reset();
        self.policy.with_label_values(&[hash]).set(1);
        for rule in RuleName::all() {
            self.record_mode(rule, policy.mode(rule));
        }
    }

    fn record_mode(&self, rule: RuleName, in_force: Mode) {
        if in_force != Mode::Off {
            self.start_decisions_at_zero(rule);
        }
        for &mode in Mode::VARIANTS {
            let gauge = self
                .rule_mode
                .with_label_values::<&str>(&[rule.into(), mode.into()]);
            gauge.set((mode == in_force).into());
        }
    }

    /// Records the result and the duration of an introspection.
    pub fn record_introspection(&self, result: &'static str, duration: Duration) {
        self.introspection_duration
            .with_label_values(&[result])
            .observe(duration.as_secs_f64());
    }

    /// Returns all metrics in Prometheus's text format.
    pub fn render(&self) -> Result<String> {
        // The process's own have their usual names, without the registry's prefix.
        let families = [self.registry.gather(), self.process.collect()].concat();
        TextEncoder::new().encode_to_string(&families)
    }
}

fn add<M: Collector + Clone + 'static>(registry: &Registry, metric: Result<M>) -> Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
