//! CORS headers for the gateway's own replies. They match the ones that Keystone sends by default.

use http::HeaderMap;
use http::header::ORIGIN;
use pingora::Result;
use pingora::http::ResponseHeader;

use crate::config::Cors;

const EXPOSED: &str = "X-Auth-Token,X-Openstack-Request-Id,X-Subject-Token,Openstack-Auth-Receipt";

/// Adds the CORS headers to `head` if the request comes from an allowed origin.
pub fn allow(head: &mut ResponseHeader, request: &HeaderMap, cors: &Cors) -> Result<()> {
    let Some(requested) = request.get(ORIGIN) else {
        return Ok(());
    };
    let listed = |origin: &[u8]| {
        let is_it = |allowed: &&String| allowed.as_bytes() == origin;
        cors.allowed_origins.iter().find(is_it)
    };
    if let Some(origin) = listed(requested.as_bytes()).or(listed(b"*")) {
        head.insert_header("Vary", "X-Auth-Token,Origin")?;
        head.insert_header("Access-Control-Allow-Origin", origin)?;
        head.insert_header("Access-Control-Allow-Credentials", "true")?;
        head.insert_header("Access-Control-Expose-Headers", EXPOSED)?;
    }
    Ok(())
}
