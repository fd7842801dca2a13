//! Answers the client.

use http::Method;
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::exchange::{Exchange, host_of};
use super::failure::error_of;
use super::{Proxy, upstream};
use crate::gate::Route;
use crate::keystone::own_list;
use crate::refusal::Refusal;
use crate::reply::{self, Reply};

impl Proxy {
    pub(super) async fn refuse(
        &self,
        session: &mut ServerSession,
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
            reply = reply.with_challenge(&(url + target.map_or("", |target| target.prefix())))?;
        }
        self.send(session, reply).await
    }

    pub(super) async fn send_own_list(
        &self,
        session: &mut ServerSession,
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

    async fn send(&self, session: &mut ServerSession, reply: Reply) -> Result<()> {
        self.close_if_draining(session);
        let is_head = session.req_header().method == Method::HEAD;
        reply.send(session, is_head).await
    }

    /// Takes note of the head of Keystone's final reply, and makes it fit for the client.
    pub(super) fn finish_head(
        &self,
        session: &mut ServerSession,
        head: &mut ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        self.observe_head(session.req_header(), head, exchange);
        self.close_if_draining(session);
        reply::adapt(head, session.req_header().version)
    }

    fn close_if_draining(&self, session: &mut ServerSession) {
        if *self.draining.borrow() {
            session.set_keepalive(None);
        }
    }
}
