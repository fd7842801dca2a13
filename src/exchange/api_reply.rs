//! Recognition of the replies of Keystone's API.
//!
//! Routes match under any prefix, and Keystone answers 200 to everything under `/healthcheck`. A
//! status alone therefore does not show that anything happened.

use http::header::VARY;

use super::Exchange;
use crate::request::hop::members;
use crate::request::path::Path;
use crate::request::token::AUTH_TOKEN;
use crate::upstream::Reply;

impl Exchange<'_> {
    /// Returns whether `reply` has the `Vary` that the API always sends, or answers one of its paths.
    pub fn is_from_api(&self, reply: &Reply) -> bool {
        has_api_vary(reply) || self.has_api_path(reply)
    }

    /// Returns whether the request's path is plainly below the API's root on the backend that replied.
    pub fn has_api_path(&self, reply: &Reply) -> bool {
        let path = Path::of(&self.request.target);
        path.below_api(&reply.backend.endpoint.prefix).is_some()
    }
}

/// Returns whether `reply` has the `Vary` that Keystone's own code adds, and its web server does not.
pub fn has_api_vary(reply: &Reply) -> bool {
    let is_token = |name: &[u8]| name.eq_ignore_ascii_case(AUTH_TOKEN.as_ref());
    members(reply.head.headers.get_all(VARY)).any(is_token)
}
