//! Lets a browser read the gateway's own replies, with the headers that Keystone's have by default.

use http::HeaderMap;
use http::header::ORIGIN;
use pingora::Result;
use pingora::http::ResponseHeader;

use crate::config::Cors;

const EXPOSED: &str = "X-Auth-Token,X-Openstack-Request-Id,X-Subject-Token,Openstack-Auth-Receipt";

pub fn allow(head: &mut ResponseHeader, request: &HeaderMap, cors: &Cors) -> Result<()> {
    let listed = |origin: &[u8]| (cors.allowed_origins.iter()).find(|o| o.as_bytes() == origin);
    let origin = request.get(ORIGIN);
    if let Some(origin) = origin.and_then(|origin| listed(origin.as_bytes()).or(listed(b"*"))) {
        head.insert_header("Vary", "X-Auth-Token,Origin")?;
        head.insert_header("Access-Control-Allow-Origin", origin)?;
        head.insert_header("Access-Control-Allow-Credentials", "true")?;
        head.insert_header("Access-Control-Expose-Headers", EXPOSED)?;
    }
    Ok(())
}
