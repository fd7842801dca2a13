//! Keeps the cache in step with what Keystone's replies say about tokens. Each step is done before
//! the client has the reply, and so in time for its next request.

use http::{Method, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};

use super::Proxy;
use super::exchange::Exchange;
use crate::identity::LoginReply;
use crate::request::target;
use crate::request::token::Token;
use crate::telemetry::METRICS;

impl Proxy {
    pub(super) fn observe_head(
        &self,
        request: &RequestHeader,
        reply: &ResponseHeader,
        exchange: &mut Exchange,
    ) {
        self.observe_status(request, reply.status, exchange);
        let teacher = exchange
            .attempts
            .backend()
            .filter(|_| self.config.cache.learn_from_logins);
        exchange.login =
            teacher.and_then(|backend| LoginReply::start(request, reply, &backend.endpoint.prefix));
    }

    pub(super) fn observe_status(
        &self,
        request: &RequestHeader,
        status: StatusCode,
        exchange: &Exchange,
    ) {
        METRICS
            .upstream_duration
            .observe(exchange.forwarded.elapsed().as_secs_f64());
        let had_caller = exchange
            .verdict
            .judgement()
            .is_some_and(|j| j.findings.caller.is_some());
        let disowned = if had_caller && status == StatusCode::UNAUTHORIZED {
            Token::of_caller(&request.headers).ok()
        } else if status.is_success() && is_revocation(request) {
            Token::subject(&request.headers)
        } else {
            None
        };
        if let Some(token) = disowned {
            self.gate.identities.forget(&token);
        }
    }

    pub(super) fn observe_body(&self, part: &[u8], is_last: bool, exchange: &mut Exchange) {
        match exchange.login.take().and_then(|login| login.extended(part)) {
            Some(login) if is_last => self.gate.identities.learn(login),
            unfinished => exchange.login = unfinished,
        }
    }
}

fn is_revocation(request: &RequestHeader) -> bool {
    request.method == Method::DELETE && target::may_name_tokens(request.raw_path())
}
