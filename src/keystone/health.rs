//! Asks a backend whether it is well.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use pingora::lb::{self, health_check};
use pingora::{ErrorType, OrErr};

use super::{Backend, Fault, Transport};

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct HealthCheck {
    pub transport: Arc<Transport>,
    pub were_checked: Arc<AtomicBool>,
}

impl HealthCheck {
    async fn probe(&self, backend: &Backend) -> Result<(), Fault> {
        let call = tokio::time::timeout(TIMEOUT, self.transport.probe(backend, "/healthcheck"));
        let status = call.await.or(Err(Fault::Timeout))??.head.status;
        // A 404 is a living Keystone without the healthcheck middleware.
        if status.is_server_error() {
            Err(Fault::Status(status.as_u16()))
        } else {
            Ok(())
        }
    }
}

#[async_trait]
impl health_check::HealthCheck for HealthCheck {
    async fn check(&self, member: &lb::Backend) -> pingora::Result<()> {
        let Some(backend) = Backend::of(member) else {
            return Ok(());
        };
        backend.client_pool.sweep();
        backend.own_pool.sweep();
        self.probe(backend)
            .await
            .or_err(ErrorType::ConnectError, "health check")
    }

    async fn health_status_change(&self, member: &lb::Backend, is_healthy: bool) {
        if is_healthy {
            tracing::info!(backend = %member.addr, "backend is healthy");
        } else {
            tracing::warn!(backend = %member.addr, "backend is unhealthy");
        }
    }

    /// One slow reply does not unseat a backend that has been healthy.
    fn health_threshold(&self, success: bool) -> usize {
        if success || !self.were_checked.load(Ordering::Relaxed) {
            1
        } else {
            2
        }
    }
}
