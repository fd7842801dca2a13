//! Answers a request without forwarding it.

use http::Method;
use pingora::Result;
use pingora::proxy::Session;

use super::exchange::{Exchange, host_of};
use super::failure::error_of;
use super::{Proxy, upstream};
use crate::gate::Route;
use crate::keystone::own_list;
use crate::refusal::Refusal;
use crate::reply::Reply;

impl Proxy {
    pub(super) async fn refuse(
        &self,
        session: &mut Session,
        exchange: &Exchange,
        refusal: Refusal,
    ) -> Result<()> {
        let mut reply = Reply::refusal(refusal)?;
        if refusal.status() == 401 {
            let url = exchange
                .origin
                .public_url(&session.req_header().headers, &host_of(session));
            let target = exchange
                .verdict
                .judgement()
                .and_then(|j| j.findings.target.as_ref());
            let prefix = String::from_utf8_lossy(target.map_or(b"", |target| target.prefix()));
            reply = reply.with_challenge(&(url + &prefix))?;
        }
        self.send(session, reply).await
    }

    pub(super) async fn send_own_list(
        &self,
        session: &mut Session,
        exchange: &Exchange,
    ) -> Result<()> {
        let Route::OwnList(permitted, caller) = exchange.verdict.route() else {
            return Err(error_of(Refusal::Internal));
        };
        let head = upstream::for_own_list(session, permitted, &exchange.origin)?;
        let (client, target) = (exchange.origin.client, &permitted.request().target);
        let list = own_list::fetch(&self.keystone, client, &head, target, &caller.user_id).await;
        let list = list.map_err(error_of)?;
        self.observe_status(session.req_header(), list.head.status, exchange);
        self.send(session, Reply::fetched(list)?).await
    }

    async fn send(&self, session: &mut Session, reply: Reply) -> Result<()> {
        self.close_if_draining(session);
        let is_head = session.req_header().method == Method::HEAD;
        reply.send(session, is_head).await
    }

    pub(super) fn close_if_draining(&self, session: &mut Session) {
        if *self.draining.borrow() {
            session.set_keepalive(None);
        }
    }
}
