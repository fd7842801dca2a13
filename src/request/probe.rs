//! The headers with which `trustgate check --endpoints` detects a gateway. The gateway sets the
//! response header only if the request has the request header, so other clients never see it.

use http::{HeaderName, HeaderValue};

pub static REQUEST_HEADER: HeaderName = HeaderName::from_static("x-trustgate-probe");
pub static RESPONSE_HEADER: HeaderName = HeaderName::from_static("x-trustgate-passed");
pub static VALUE: HeaderValue = HeaderValue::from_static("1");
