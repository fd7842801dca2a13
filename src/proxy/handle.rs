//! A request's course, from its head to its reply.

use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::{Error, Result};

use super::exchange::Exchange;
use super::failure::{Failure, error_of};
use super::{Proxy, body};
use crate::gate::Route;
use crate::refusal::Refusal;

impl Proxy {
    /// Judges the request and answers it, unless it has a body or an effect and may go on. Then
    /// this gives `false`, and pingora's duplex forwarding takes over.
    pub(super) async fn handle(
        &self,
        session: &mut ServerSession,
        exchange: &mut Exchange,
    ) -> Result<bool> {
        let target = exchange.begin(session, &self.config.server)?;
        let head = session.req_header();
        exchange.verdict = self
            .gate
            .judge(head.method.as_str(), &target, &head.headers)
            .await;
        exchange.settle(session);
        match exchange.verdict.route() {
            Route::Refuse(refusal) => self.refuse(session, exchange, refusal).await?,
            // Boxed, so that a rare path's large future is not part of every connection's.
            Route::OwnList(..) => Box::pin(self.send_own_list(session, exchange)).await?,
            _ if exchange.attempts.is_repeatable() => self.relay(session, exchange).await?,
            Route::AsSent | Route::Checked(_) => {
                body::await_if_small(session, self.config.server.body_timeout).await?;
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) async fn fail(
        &self,
        session: &mut ServerSession,
        error: &Error,
        exchange: &mut Exchange,
    ) {
        let failure = exchange
            .failure
            .insert(Failure::of(error, session, &exchange.verdict));
        if let Some(refusal) = failure.refusal {
            session.set_keepalive(None);
            // If this fails too, the client is gone.
            let _ = self.refuse(session, exchange, refusal).await;
        }
    }

    /// Serves an HTTP/1 `GET` or `HEAD` without a body, and gives the stream back if it can go on.
    ///
    /// These are the steps that pingora's proxy would take through the hooks. It allocates and
    /// copies a future of many kilobytes to do so, for forwarding that such a request never needs.
    pub async fn serve_bodiless(&self, mut session: ServerSession) -> Option<Stream> {
        session.read_request().await.ok()?.then_some(())?;
        let mut exchange = Exchange::new();
        let error = match self.handle(&mut session, &mut exchange).await {
            Ok(true) => {
                exchange.log(&session);
                return Some(session.finish().await.ok()??.into_parts().0);
            }
            // Only a request with a body or an effect is left to pingora.
            Ok(false) => error_of(Refusal::Internal),
            Err(error) => error,
        };
        Box::pin(self.fail(&mut session, &error, &mut exchange)).await;
        exchange.log(&session);
        exchange.close_after_failure(&mut session).await;
        None
    }
}
