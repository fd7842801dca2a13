//! Authorization, which decides whether a request and its reply may pass.
//!
//! | Stage | Returns | What it does |
//! |---|---|---|
//! | [`authorize_head`] | `AuthorizedHead` | Matches the route, identifies the caller, and decides if the head is enough |
//! | [`authorize_body`] | [`Permit`] | Decides a request whose body or time matters, after looking up its item |
//! | [`authorize_response`] | [`AuthorizedResponse`] | Decides a request whose item only the reply shows, and filters a list of trusts |
//!
//! Each stage consumes what the previous one returns, so none can be skipped, and any stage can end
//! the request with an [`Abort`]. Audit mode runs the same stages as enforce mode, but proceeds where
//! enforce mode would deny.

mod body;
mod checked_list;
mod decision;
mod enforcement;
mod guarded_request;
mod head;
mod list_filter;
mod response;

pub use body::{Permit, authorize_body};
pub use head::authorize_head;
#[cfg(feature = "harness")]
pub use list_filter::ListFilter;
pub use response::{AuthorizedResponse, Remainder, authorize_response};
