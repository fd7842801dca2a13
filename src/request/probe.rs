//! How `trustgate check --endpoints` tells that a request has passed through a gateway.
//!
//! Only a request that asks is answered, so ordinary replies stay as they are. The two names differ,
//! so that a server which echoes a request's headers does not pass for a gateway.

use http::{HeaderName, HeaderValue};

pub static QUESTION: HeaderName = HeaderName::from_static("x-trustgate-probe");
pub static ANSWER: HeaderName = HeaderName::from_static("x-trustgate-passed");
pub static VALUE: HeaderValue = HeaderValue::from_static("1");
