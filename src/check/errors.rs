//! Checks that Keystone's errors reach the gateway. Only an error in Keystone's own format can say
//! that a token is invalid, so a proxy's error page would turn a 401 into a 503 for good.

use std::sync::Arc;

use http::{HeaderValue, Method};

use super::backends::{with_remedy, with_timeout};
use crate::keystone::{KeystoneClient, build_request, error_message};
use crate::request::token::Token;
use crate::upstream::{Backend, Reply, Reuse, SendOptions, UpstreamError};

/// Keystone answers an unknown path with Flask's own page, which has these words.
const FLASK_NOT_FOUND: &[u8] = b"The requested URL was not found on the server";

/// Provokes the 401 and the 404 that need no valid token.
pub async fn check_without_account(
    client: &KeystoneClient,
    backend: &Arc<Backend>,
) -> Result<(), String> {
    let invalid = Token::new(HeaderValue::from_static("trustgate-check"));
    let reply = provoke(client, backend, "/v3/auth/tokens?nocatalog", &invalid).await?;
    if reply.head.status != 401 {
        return Err(format!(
            "an invalid test token got {}, and not Keystone's 401. Any proxy in front of Keystone must \
             pass GET /v3/auth/tokens and its errors through unchanged.",
            reply.head.status.as_u16()
        ));
    }
    provoke(client, backend, "/v3/trustgate-check", &invalid)
        .await
        .map(drop)
}

/// Provokes a 403 with the service account's `token`. An admin gets an empty list instead.
pub async fn check_with_account(
    client: &KeystoneClient,
    backend: &Arc<Backend>,
    token: &Token,
) -> Result<(), String> {
    let anothers_list = "/v3/OS-TRUST/trusts?trustor_user_id=trustgate-check";
    provoke(client, backend, anothers_list, token)
        .await
        .map(drop)
}

/// Gets `target`, and fails if the reply is an error that is not Keystone's.
async fn provoke(
    client: &KeystoneClient,
    backend: &Arc<Backend>,
    target: &str,
    token: &Token,
) -> Result<Reply, String> {
    let send = async {
        let mut head = build_request(Method::GET, &backend.endpoint, target)?;
        head.insert_header("X-Auth-Token", token.header_value())?;
        head.insert_header("X-Subject-Token", token.header_value())?;
        let transport = &client.upstream.transport;
        transport
            .send(backend, head, SendOptions::default(), Reuse::Never)
            .await
    };
    let reply = with_timeout(&client.config, send).await;
    let reply = reply.map_err(|error| with_remedy(&error))?;
    let is_keystones = error_message(&reply).is_some()
        || memchr::memmem::find(&reply.body, FLASK_NOT_FOUND).is_some();
    match reply.head.status.as_u16() {
        500.. => Err(with_remedy(&UpstreamError::unexpected(&reply.head))),
        status @ (401 | 403 | 404) if !is_keystones => Err(format!(
            "a proxy replaces Keystone's {status} with a page of its own, so a client with an invalid \
             token would get 503 and never log in again. Let the proxy pass errors through unchanged. \
             In nginx, turn off proxy_intercept_errors."
        )),
        _ => Ok(reply),
    }
}
