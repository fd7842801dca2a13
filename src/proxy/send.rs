//! Sending of an authorized and logged request to Keystone.

use std::sync::Arc;
use std::time::Instant;

use crate::audit::{Logged, RequestLog};
use crate::authz::Permit;
use crate::exchange::Exchange;
use crate::telemetry::METRICS;
use crate::upstream::{Backend, Reply, SendOptions, UpstreamError};

/// Sends the request, and returns once the reply has begun.
pub async fn send(
    exchange: &Exchange<'_>,
    permit: &Logged<Permit>,
    log: &mut RequestLog<'_>,
) -> Result<Reply, UpstreamError> {
    let Exchange {
        request,
        memory,
        services,
        ..
    } = *exchange;
    let permit = permit.get();
    let upstream_request = permit.upstream_request();
    let options = SendOptions {
        initiator: request.initiator(memory),
        body: permit.body(),
        retry_policy: upstream_request.retry_policy(request),
        excluded: &[],
    };

    let started = Instant::now();
    log.sending();
    tracing::debug!("forwarding the request");
    let head = |backend: &Arc<Backend>| {
        log.trying(backend);
        upstream_request.head(request, permit.body(), permit.reply_use())
    };
    let result = services.upstream.send_with(options, head, Ok).await;
    log.sent(exchange, &result);
    if result.is_ok() {
        METRICS
            .upstream_duration
            .observe(started.elapsed().as_secs_f64());
    }
    result
}
