//! One client's request, and the calls to Keystone that are made on its behalf.
//!
//! `authz` and `audit` both use this module to learn who the caller is and what the request is
//! about. It notes the answers in [`Findings`], and neither decides nor logs anything.

mod abort;
mod api_reply;
mod findings;
mod inbound;
mod lookup;
mod subject;
mod token_cache;
mod upstream_request;

use std::sync::Arc;

pub use abort::Abort;
pub use api_reply::has_api_vary;
pub use findings::{Caller, Findings, Guard, ListFindings};
pub use inbound::{
    InboundRequest, ParsedHead, RejectedHead, client_address, method_of, request_line,
};
pub use lookup::{ErrorReply, LookupError, MAX_ITEM_BYTES};
pub use subject::Subject;
pub use upstream_request::{Canonical, ReplyUse, UpstreamRequest};

use crate::config::Config;
use crate::identity::IdentityResolver;
use crate::limiter::Allocation;
use crate::policy::Policy;
use crate::upstream::Upstream;

/// The ways to Keystone, which all requests share.
pub struct Services {
    pub upstream: Arc<Upstream>,
    pub identities: Arc<IdentityResolver>,
    /// The prefixes of the backends' URLs.
    pub prefixes: Vec<String>,
    learns_from_logins: bool,
}

/// A valid request, with everything that its stages need.
pub struct Exchange<'a> {
    pub request: &'a InboundRequest,
    pub memory: &'a Allocation,
    /// The policy at the time when the request arrived. A reload does not affect requests in flight.
    pub policy: &'a Policy,
    pub services: &'a Services,
}

impl Services {
    pub fn new(
        config: &Config,
        identities: Arc<IdentityResolver>,
        upstream: Arc<Upstream>,
    ) -> Self {
        let urls = config.keystone.urls.iter();
        Self {
            upstream,
            identities,
            prefixes: urls.map(|url| url.prefix.clone()).collect(),
            learns_from_logins: config.cache.learn_from_logins,
        }
    }
}
